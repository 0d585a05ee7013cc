import pytest

from rsu.errors import InputError


@pytest.fixture
def saved(tmp_path):
    """A function that saves text or bytes, exactly as given, and returns the path."""

    def save(content, name="file"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def refusal(saved):
    """A function that gives a reader's refusal of some content, less the file's name."""

    def refuse(read, content, **options):
        path = saved(content)
        with pytest.raises(InputError) as caught:
            read(path, **options)
        message = str(caught.value)
        assert message.startswith(str(path))
        return message.removeprefix(str(path)).lstrip(",: ")

    return refuse
