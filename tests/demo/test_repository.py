from cacheproxy.demo.git import git
from cacheproxy.demo.repository import generate_repository


def test_the_seed_decides_every_id(tmp_path):
    heads = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        generate_repository(tmp_path / name, files=20, commits=5, seed=seed)
        heads.append(git("-C", tmp_path / name, "rev-parse", "HEAD"))
    assert heads[0] == heads[1] != heads[2]


def test_the_repository_is_sound_and_of_the_size_asked(tmp_path):
    generate_repository(tmp_path, files=30, commits=10)
    git("-C", tmp_path, "fsck", "--strict")
    assert len(git("-C", tmp_path, "ls-tree", "-r", "HEAD").splitlines()) == 30
    assert len(git("-C", tmp_path, "rev-list", "HEAD").splitlines()) == 10
