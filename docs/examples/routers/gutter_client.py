"""meta-memcache's sharded pool, with a gutter that no completed write leaves out of date."""

from collections.abc import Iterable

from meta_memcache import (
    DEFAULT_FAILURE_HANDLING,
    CacheClient,
    DefaultExecutor,
    DefaultRouter,
    FailureHandling,
    GutterRouter,
    HashRingConnectionPoolProvider,
    Key,
    MetaCommand,
    MixedSerializer,
    RequestFlags,
    ServerAddress,
    SetMode,
    build_server_pool,
    connection_pool_factory_builder,
)
from meta_memcache.protocol import MaybeValue, MemcacheResponse

GUTTER_TTL = 30


class RefillOnlyGutter(GutterRouter):
    """Only reads and `refill` fall back. Other writes go to the owner and clear the gutter's copy.

    GutterRouter alone sends a write to one of the two, and the other keeps the old value.
    """

    def exec(
        self,
        command: MetaCommand,
        key: Key,
        value: MaybeValue = None,
        flags: RequestFlags | None = None,
        failure_handling: FailureHandling = DEFAULT_FAILURE_HANDLING,
    ) -> MemcacheResponse:
        is_add = flags is not None and flags.mode == SetMode.ADD.value
        is_refill = is_add and not failure_handling.track_write_failures
        if command == MetaCommand.META_GET or is_refill:
            return super().exec(command, key, value, flags, failure_handling)
        try:
            return DefaultRouter.exec(self, command, key, value, flags, failure_handling)
        finally:
            gutter = self.gutter_pool_provider.get_pool(key)
            self.executor.exec_on_pool(
                gutter, MetaCommand.META_DELETE, key, None, None, track_write_failures=True
            )


def connect(nodes: Iterable[tuple[str, int]], gutter: Iterable[tuple[str, int]]) -> CacheClient:
    executor = DefaultExecutor(MixedSerializer(), raise_on_server_error=True)
    return CacheClient(RefillOnlyGutter(_ring(nodes), _ring(gutter), GUTTER_TTL, executor))


def _ring(addresses: Iterable[tuple[str, int]]) -> HashRingConnectionPoolProvider:
    pools = connection_pool_factory_builder(
        mark_down_period_s=0.5, connection_timeout=1, recv_timeout=1
    )
    servers = [ServerAddress(host, port) for host, port in addresses]
    return HashRingConnectionPoolProvider(build_server_pool(servers, pools))
