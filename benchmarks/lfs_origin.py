"""The benchmark's origin with Git LFS. Every repository has the objects in the folder `lfs`."""

import secrets
from pathlib import Path

from aiohttp import web

from cacheproxy.demo.origin import main


def _add_routes(app: web.Application, root: Path) -> None:
    async def batch(request: web.Request) -> web.Response:
        objects = (await request.json())["objects"]
        for entry in objects:
            # As long as a presigned URL, which makes a batch's answer weigh as much.
            href = f"http://{request.host}/lfs/{entry['oid']}?signature={secrets.token_hex(200)}"
            entry["actions"] = {"download": {"href": href, "expires_in": 3600}}
        return web.json_response({"objects": objects})

    async def download(request: web.Request) -> web.FileResponse:
        return web.FileResponse(root / "lfs" / request.match_info["oid"])

    app.router.add_post("/{repository:.+}/info/lfs/objects/batch", batch)
    app.router.add_get("/lfs/{oid:[0-9a-f]{64}}", download)


if __name__ == "__main__":
    main(_add_routes)
