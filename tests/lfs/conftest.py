import pytest


@pytest.fixture
async def put(origin, repo):
    """Makes contents LFS objects of the usual repository, at the origin."""

    def add(*contents: bytes, name: str = repo.name) -> None:
        origin.lfs.add(name, {f"{n}.bin": content for n, content in enumerate(contents)})

    return add
