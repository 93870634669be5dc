"""The least of an LFS server: the batch call and basic transfers."""

import json

from tests.support.faults import Reply

MEDIA_TYPE = "application/vnd.git-lfs+json"


class Lfs:
    def __init__(self):
        self.objects: dict[str, bytes] = {}

    def answer(self, method: str, repo_url: str, route: str, body: bytes) -> Reply:
        if route == "info/lfs/objects/batch":
            batch = json.loads(body)
            for item in batch["objects"]:
                href = f"{repo_url}/info/lfs/objects/{item['oid']}"
                item["actions"] = {batch["operation"]: {"href": href}}
            reply = json.dumps({"objects": batch["objects"]}).encode()
            return Reply(200, reply, {"Content-Type": MEDIA_TYPE})
        oid = route.removeprefix("info/lfs/objects/")
        if method == "PUT":
            self.objects[oid] = body
            return Reply(200)
        return Reply(200, self.objects[oid]) if oid in self.objects else Reply(404)
