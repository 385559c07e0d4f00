import pytest

from softq_torch.support.capacity import container_limits


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:cpu,memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_containers_memory_limit_is_found(tmp_path, membership, file):
    contents = {"proc/self/cgroup": membership, f"sys/fs/cgroup/{file}": "1000\n"}
    for name, text in (contents | {"sys/fs/cgroup/job/step/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(container_limits(tmp_path)) == [1000]
