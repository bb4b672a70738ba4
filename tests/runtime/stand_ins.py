import asyncio
from types import SimpleNamespace


def idle_connection(post_status=lambda *_: None):
    """For housekeeping that is driven by hand."""
    flood_isolation = SimpleNamespace(is_isolated=lambda _: False)
    return SimpleNamespace(
        since=0, heard=0, connections=1, up=asyncio.Event(), flood_isolation=flood_isolation, post_status=post_status
    )
