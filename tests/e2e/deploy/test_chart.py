"""What the chart renders."""

import json
import shutil
import tomllib

import pytest
import yaml

from cacheproxy import __version__
from cacheproxy.config import load
from tests.e2e.deploy.chart import CHART, EXAMPLES, NAME, ORIGIN, helm, render

ON = {"enabled": True}
CASES = {path.stem: yaml.safe_load(path.read_text()) for path in EXAMPLES} | {
    "default": {},
    "rest": {
        "replicaCount": 2,
        "bindAddress": "::",
        "persistence": {"enabled": False},
        "tls": {"existingSecret": "tls"},
        "networkPolicy": ON,
        "podDisruptionBudget": {"maxUnavailable": "50%"},
        "podLabels": {"team": "1"},
        "podAnnotations": {"note": "a: b"},
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"operator": "Exists"}],
        "serviceAccount": {"create": True, "annotations": {"role": "cache"}},
        "priorityClassName": "high",
        "imagePullSecrets": [{"name": "pull"}],
        "extraEnv": [{"name": "TZ", "value": "UTC"}],
        "extraVolumes": [{"name": "more", "emptyDir": {}}],
        "extraVolumeMounts": [{"name": "more", "mountPath": "/more"}],
    },
}
CUSTOM_KINDS = {"HTTPRoute", "ServiceMonitor", "PrometheusRule"}


def settings_of(tmp_path, **values):
    file = tmp_path / "cacheproxy.toml"
    file.write_text(render(**values).get("ConfigMap")["data"]["cacheproxy.toml"])
    return load({"config": file}, {})


@pytest.mark.parametrize("case", CASES)
def test_manifests_pass_lint_and_the_kubernetes_schemas(case):
    schemas = pytest.importorskip("kubernetes_validate.utils", reason="run make deploy-tools")
    linted = helm("lint", "--strict", CHART, values={"origin": ORIGIN} | CASES[case])
    assert linted.returncode == 0, linted.stdout
    oldest = yaml.safe_load((CHART / "Chart.yaml").read_text())["kubeVersion"][2:6]
    for manifest in render(**CASES[case]):
        if manifest["kind"] not in CUSTOM_KINDS:
            for version in (oldest, schemas.latest_version()):
                schemas.validate(manifest, version, strict=True)


def test_default_image_tag_is_this_version():
    [container] = render().pods["cache"]["spec"]["containers"]
    assert container["image"] == f"cacheproxy:{__version__}"


def test_a_digest_wins_over_the_tag():
    image = {"tag": "new", "digest": (digest := "sha256:" + "0a" * 32)}
    pods = render(replicaCount=2, image=image, nginx={"image": image}).pods
    images = [pod["spec"]["containers"][0]["image"] for pod in pods.values()]
    assert images == [f"cacheproxy@{digest}", f"nginx@{digest}"]


@pytest.mark.parametrize(
    ("account", "used", "made"),
    [
        ({}, None, []),
        (None, None, []),
        ({"name": "theirs"}, "theirs", []),
        ({"create": True}, NAME, [NAME]),
        ({"create": True, "name": "ours"}, "ours", ["ours"]),
    ],
)
def test_service_account_is_used_without_its_token(account, used, made):
    release = render(replicaCount=2, serviceAccount=account)
    assert [each["metadata"]["name"] for each in release.kind("ServiceAccount")] == made
    for pod in (each["spec"] for each in release.pods.values()):
        assert (pod.get("serviceAccountName"), pod["automountServiceAccountToken"]) == (used, False)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"origin": ""}, "--set origin="),
        ({"origin": "git.example.com"}, "origin"),
        ({"origin": "https://me:secret@git.example.com"}, "origin"),
        ({"replicas": 3}, "replicas"),
        ({"persistence": {"size": "50"}}, "size"),
        ({"config": {"listen": ":1"}}, "use ports.git"),
        ({"config": {"admin_token": "secret"}}, "use admin.existingSecret"),
        ({"nginx": {"hotRepositories": ['a" b;']}}, "hotRepositories"),
        ({"trustedProxies": ["10.0.0.0/8; deny all"]}, "trustedProxies"),
        ({"config": {"trusted_proxy": ["10.0.0.1"]}}, "use trustedProxies"),
        ({"origin": f"{ORIGIN}/team/app.git"}, "one repository's URL"),
        ({"origin": "https://github.com/curl/curl"}, "one repository's URL"),
        ({"config": {"max_sise": "1GiB"}}, "max_sise"),
        ({"config": {"max_size": "50KB"}}, "of at least 1.0 MiB"),
        ({"config": {"auth_ttl": "soon"}}, "a duration such as"),
        ({"config": {"deny": ["hr/*", ""]}}, "deny"),
        ({"config": {"log_level": "loud"}}, "log_level"),
        ({"config": {"origins": [{"prefix": "a"}]}}, "each needs an origin"),
        ({"config": {"origins": [{"url": ORIGIN, "auth_ttl": 1}]}}, "auth_ttl"),
        ({"config": {"origins": [{"url": ORIGIN, "parents": ["hub"]}]}}, "parents"),
        ({"config": {"origins": [{"url": ORIGIN, "Warm-Token": "x"}]}}, "warm_token_file"),
        ({"config": {"origins": [{"url": f"{ORIGIN}/b", "prefix": "/"}]}}, "the same prefix"),
        ({"config": {"warm_lfs": True, "cache_lfs": False}}, "while cache_lfs is off"),
        (
            {
                "config": {
                    "origins": [{"url": ORIGIN, "prefix": "a", "warm-lfs": "on"}],
                    "cache_lfs": 0,
                }
            },
            "cache_lfs",
        ),
        ({"config": {"allow": "a/*", "allows": ["b/*"]}}, "allow is set twice"),
        ({"image": {"digest": "1234"}}, "digest"),
        ({"ports": {"git": 9090}}, "ports.admin"),
        ({"ingress": ON}, "ingress.host"),
        ({"httpRoute": ON}, "httpRoute.parentRefs"),
    ],
)
def test_bad_value_is_refused_by_name(values, message):
    result = helm("template", "test", CHART, values={"origin": ORIGIN} | values)
    assert result.returncode == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({}, 40 * 2**30),
        ({"persistence": {"size": "1.5T"}}, 1200 * 10**9),
        ({"config": {"max_size": "1GiB"}}, 2**30),
    ],
)
def test_cache_size_follows_the_volume_unless_set(tmp_path, values, expected):
    assert settings_of(tmp_path, **values).max_size == expected


def test_values_reach_the_server_as_given(tmp_path):
    odd = "a \"b\" \\ <é> {{ .Release.Name }} # 'c'"
    settings = settings_of(
        tmp_path,
        region=odd,
        parents=["https://hub.example.com"],
        siblings=["https://peer.example.com"],
        shutdown={"drainSeconds": 0},
        config={"max_verdicts": 2_000_000, "auth_ttl": 0, "deny": ['x"\nlisten = "1']},
    )
    assert settings.region == odd
    assert settings.parent == ("https://hub.example.com",)
    assert settings.sibling == ("https://peer.example.com",)
    assert (settings.max_verdicts, settings.auth_ttl, settings.drain_timeout) == (2_000_000, 0, 0)
    assert settings.deny == ('x"\nlisten = "1',)


def test_several_origins_need_no_top_level_one(tmp_path):
    origins = [{"origin": ORIGIN, "prefix": "a"}, {"origin": ORIGIN + "/b", "deny": ["hr/*"]}]
    settings = settings_of(tmp_path, origin="", config={"origins": origins, "auth_ttl": 5})
    assert [(each.prefix, each.deny) for each in settings.all_origins] == [
        ("a", ()),
        ("", ("hr/*",)),
    ]


def test_pods_restart_for_their_own_config_only():
    before = render(replicaCount=2).pods
    scaled = render(replicaCount=3).pods
    changed = render(replicaCount=2, config={"auth_ttl": 5}).pods
    assert [name for name in before if before[name] != scaled[name]] == ["nginx"]
    assert [name for name in before if before[name] != changed[name]] == ["cache"]


def test_pods_are_restricted_and_outlast_their_drain():
    pods = render(replicaCount=2, shutdown={"delaySeconds": 20, "drainSeconds": 100}).pods
    assert set(pods) == {"cache", "nginx"}
    for pod in (each["spec"] for each in pods.values()):
        [container] = pod["containers"]
        context = pod["securityContext"] | container["securityContext"]
        assert context["runAsNonRoot"] and context["runAsUser"]
        assert context["allowPrivilegeEscalation"] is False
        assert context["capabilities"] == {"drop": ["ALL"]}
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["lifecycle"]["preStop"]["exec"]["command"] == ["sleep", "20"]
        assert pod["terminationGracePeriodSeconds"] > 120


@pytest.mark.parametrize(("replicas", "front"), [(1, "cache"), (3, "nginx")])
def test_clients_reach_nginx_only_before_several_replicas(replicas, front):
    clients = [{"ipBlock": {"cidr": "192.0.2.0/24"}}]
    release = render(replicaCount=replicas, networkPolicy=ON | {"clients": clients})
    assert set(release.pods) == {"cache", front}
    assert release.selected(release.get("Service")["spec"]["selector"]) == [front]
    open_to_clients = [
        (release.selected(policy["spec"]["podSelector"]["matchLabels"]), rule["ports"])
        for policy in release.kind("NetworkPolicy")
        for rule in policy["spec"]["ingress"]
        if rule["from"] == clients
    ]
    assert open_to_clients == [([front], [{"port": 8080}])]
    budgets = release.kind("PodDisruptionBudget")
    guarded = [release.selected(each["spec"]["selector"]["matchLabels"]) for each in budgets]
    assert guarded == [[component] for component in release.pods]


def test_routes_lead_to_the_service_without_limits():
    release = render(
        tls={"existingSecret": "tls"},
        ingress=ON | {"host": "cache.example.com", "tlsSecret": "edge"},
        httpRoute=ON | {"parentRefs": [{"name": "gateway"}]},
    )
    [port] = release.get("Service")["spec"]["ports"]
    ingress = release.get("Ingress")
    [path] = ingress["spec"]["rules"][0]["http"]["paths"]
    assert path["backend"]["service"] == {"name": NAME, "port": {"name": port["name"]}}
    hints = {key.split("/")[1]: value for key, value in ingress["metadata"]["annotations"].items()}
    assert (hints["proxy-body-size"], hints["backend-protocol"]) == ("0", "HTTPS")
    assert hints["proxy-buffering"] == hints["proxy-request-buffering"] == "off"
    [rule] = release.get("HTTPRoute")["spec"]["rules"]
    assert rule["backendRefs"] == [{"name": NAME, "port": port["port"]}]
    assert rule["timeouts"] == {"request": "0s"}
    config = tomllib.loads(release.get("ConfigMap")["data"]["cacheproxy.toml"])
    assert config["public_url"] == "https://cache.example.com"


def test_each_replica_is_scraped_once_under_its_region():
    release = render(replicaCount=3, region="eu", serviceMonitor=ON)
    monitor = release.get("ServiceMonitor")["spec"]
    [service] = (
        each["spec"]
        for each in release.kind("Service")
        if monitor["selector"]["matchLabels"].items() <= each["metadata"]["labels"].items()
    )
    [endpoint] = monitor["endpoints"]
    assert (service["clusterIP"], release.selected(service["selector"])) == ("None", ["cache"])
    assert endpoint["port"] == service["ports"][0]["name"]
    assert [(r["targetLabel"], r["replacement"]) for r in endpoint["relabelings"]] == [
        ("region", "eu"),
        ("instance", "eu/$1"),
    ]
    assert endpoint["relabelings"][1]["sourceLabels"] == ["__meta_kubernetes_pod_name"]


def test_rules_and_dashboard_are_shipped_unchanged():
    release = render(prometheusRule=ON, dashboard=ON)
    rules = yaml.safe_load((CHART / "files/rules.yaml").read_text())
    assert release.get("PrometheusRule")["spec"] == rules
    [dashboard] = release.get("ConfigMap", f"{NAME}-dashboard")["data"].values()
    assert json.loads(dashboard) == json.loads((CHART / "files/dashboard.json").read_text())


@pytest.mark.parametrize(
    ("values", "cache", "prefix"),
    [
        (CASES["default"], f"http://{NAME}.default.svc:80", ""),
        (CASES["hub"], "https://cache.hub.example.com", ""),
        (
            CASES["eu"] | {"origin": "", "config": {"origins": [{"url": ORIGIN, "prefix": "a"}]}},
            "https://cache.eu.example.com",
            "/a",
        ),
    ],
)
def test_notes_print_the_client_commands(tmp_path, values, cache, prefix):
    # Helm shows notes only with a cluster, so they are rendered as a manifest here.
    chart = shutil.copytree(CHART, tmp_path / "chart")
    (chart / "templates/NOTES.txt").rename(chart / "notes")
    (chart / "templates/notes.yaml").write_text(
        'kind: Notes\ntext: {{ tpl (.Files.Get "notes") . | toJson }}'
    )
    text = render(chart, **values).kind("Notes")[0]["text"]
    assert f"git clone --filter=blob:none {cache}{prefix}/GROUP/REPO.git\n" in text
    assert f"cacheproxy clone --cache {cache} {ORIGIN}/GROUP/REPO.git\n" in text
