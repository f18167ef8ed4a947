"""The checker behind the router tests tells right values from wrong ones."""

import pytest

from history import History, WrongValue, value_of


def work(*_: object) -> None:
    pass


def fail(*_: object) -> None:
    raise ConnectionResetError


@pytest.fixture
def history() -> History:
    """Version 2 is the last that is known to be stored; set 3 and delete 4 failed."""
    history = History(["k"])
    assert history.set("k", work)
    assert history.set("k", work)
    assert not history.set("k", fail)
    assert not history.delete("k", fail)
    return history


def read(history: History, value: bytes) -> object:
    return history.read(["k"], lambda _: {"k": value})


@pytest.mark.parametrize("version", [2, 3])
def test_a_failed_write_may_or_may_not_land(history: History, version: int) -> None:
    assert read(history, value_of("k", version)) == {"k": value_of("k", version)}


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        (value_of("j", 2), "another key's"),
        (value_of("k", 2)[:-1], "torn"),
        (value_of("k", 2)[:4] + value_of("k", 3)[:8], "torn"),
        (value_of("k", 1), "overwritten"),
        (value_of("k", 4), "never set"),
        (value_of("k", 5), "never set"),
    ],
)
def test_wrong_values(history: History, value: bytes, complaint: str) -> None:
    with pytest.raises(WrongValue, match=complaint):
        read(history, value)


@pytest.mark.parametrize("version", [2, 3])
def test_a_delete_ends_all_earlier_values(history: History, version: int) -> None:
    assert history.delete("k", work)
    with pytest.raises(WrongValue, match="deleted"):
        read(history, value_of("k", version))
