"""Django's cache backend, and what Django builds on it."""

from collections.abc import Iterator

import pytest
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from django.http import HttpRequest, HttpResponse
from django.test import RequestFactory, override_settings
from django.views.decorators.cache import cache_page

from server import Server

settings.configure(SECRET_KEY="only for tests", ALLOWED_HOSTS=["testserver"])


@pytest.fixture(autouse=True)
def backend(server: Server) -> Iterator[None]:
    name = "django.core.cache.backends.memcached.PyMemcacheCache"
    with override_settings(CACHES={"default": {"BACKEND": name, "LOCATION": str(server)}}):
        yield
        cache.close()


def test_cache_api() -> None:
    assert cache.get_or_set("k", {"a": 1}) == {"a": 1}
    assert not cache.add("k", "other")
    assert cache.incr_version("k") == 2
    assert (cache.get("k"), cache.get("k", version=2)) == (None, {"a": 1})
    assert cache.set_many({"n": 1, "ключ": "значение"}) == []
    assert cache.incr("n", 10) == 11
    assert cache.decr("n") == 10
    assert cache.get_many(["n", "ключ", "absent"]) == {"n": 10, "ключ": "значение"}
    with pytest.raises(ValueError, match="not found"):
        cache.incr("absent")
    cache.clear()
    assert not cache.has_key("n")


@pytest.mark.parametrize(("timeout", "kept"), [(None, True), (60 * 86400, True), (0, False)])
def test_timeouts(timeout: int | None, kept: bool) -> None:
    cache.set("set", "v", timeout)
    cache.set("touched", "v")
    assert cache.touch("touched", timeout)
    assert (cache.has_key("set"), cache.has_key("touched")) == (kept, kept)


def test_sessions() -> None:
    session = SessionStore()
    session["cart"] = [1, 2]
    session.save()
    key = session.session_key
    assert SessionStore(key)["cart"] == [1, 2]
    session.flush()
    assert "cart" not in SessionStore(key)


def test_a_cached_page_is_rendered_once() -> None:
    pages = iter([b"first", b"second"])

    @cache_page(600)
    def view(_: HttpRequest) -> HttpResponse:
        return HttpResponse(next(pages))

    contents = [view(RequestFactory().get(path)).content for path in ["/a", "/a", "/b"]]
    assert contents == [b"first", b"first", b"second"]
