"""`edged serve`: from settings to signals."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Callable

from edged import failures
from edged.daemon import agent, hangup, huge_pages, systemd
from edged.daemon.admin import app as admin
from edged.daemon.node import Node
from edged.net.listener import HAS_HTTP2
from edged.net.sockets import address_of, bind, bind_all
from edged.settings import Settings
from edged.tasks import Tasks
from edged_compiled import BUILD, COMPILED

log = logging.getLogger("edged")


async def serve(load: Callable[[], Settings]) -> None:
    """Runs until SIGTERM or SIGINT. SIGHUP calls `load` again."""
    settings = load()
    loop, tasks = asyncio.get_running_loop(), Tasks()
    stop, hurry, reload = asyncio.Event(), asyncio.Event(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, lambda: (hurry if stop.is_set() else stop).set())
    hangup.deliver_to(reload.set)
    failures.report_callbacks()

    async def keep_reloading() -> None:
        while await reload.wait():
            reload.clear()
            if stop.is_set():
                return
            systemd.reloading()
            try:
                await node.reload(load)
            finally:
                if not stop.is_set():
                    systemd.ready()

    async def until_hurried() -> None:
        await hurry.wait()

    async with contextlib.AsyncExitStack() as stack:
        bound = stack.enter_context(bind_all(settings.all_listeners()))
        admin_socket = bind("admin", settings.admin)
        agent_socket = bind("agent", settings.agent) if settings.agent else None
        status = f"{'https' if settings.admin_tls else 'http'}://{address_of(admin_socket)}"
        node = await Node.open(settings, bound, stack)
        stack.push_async_callback((await admin.serve(node, admin_socket)).cleanup)
        if agent_socket is not None:
            stack.callback((await agent.serve(node, agent_socket)).close)
        stack.push_async_callback(tasks.close)
        tasks.supervise("reload", keep_reloading)
        tasks.supervise("huge-pages", huge_pages.keep_collapsing)
        origins = ", ".join(dict.fromkeys(str(route.origin[0]) for route in settings.full_routes()))
        places = ", ".join(str(each.settings) for each in bound)
        log.info("serving %s on %s; status on %s", origins, places, status)
        if settings.http2 and not HAS_HTTP2:
            log.warning("HTTP/2 is off, since the ngh2 package is not installed")
        if not COMPILED:
            log.warning("running %s; each request takes more CPU than in the compiled build", BUILD)
        systemd.ready()

        await stop.wait()
        systemd.stopping()
        log.info("draining; signal again to stop at once")
        endings = [tasks.spawn(node.drain()), tasks.spawn(until_hurried())]
        await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
