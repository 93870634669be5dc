apiVersion: v2
name: cacheproxy
description: A regional cache for Git partial clones
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
keywords: [git, cache, partial-clone]
