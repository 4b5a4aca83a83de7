import pytest

from dqme import read_table


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **arguments):
        path = tmp_path / "scan.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **arguments)

    return write_and_read
