"""Joins the assets into one document, which then works under any path prefix."""

import base64
import hashlib
from importlib.resources import files


def assemble() -> tuple[str, str]:
    """The page, and a Content-Security-Policy that lets only its own style and script in."""
    style = _asset("page.css")
    script = "\n".join(map(_asset, ("format.js", "chart.js", "page.js")))
    html = _asset("page.html").replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("</body>", f'<script type="module">{script}</script>\n</body>')
    policy = (
        f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    return html, policy


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
