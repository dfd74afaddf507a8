"""A measurement in a process of its own, so that a hang or a crash costs only that one."""

import multiprocessing
import os
import time

import jax

from .timing import pin_to_one_core, processor


def isolated(measure, *arguments, time_limit):
    """Merge the dicts that `measure(*arguments)` yields. If it does not end, "failure" says why."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_all, args=(sender, measure, arguments), daemon=True)
    process.start()
    sender.close()
    figures, deadline = {}, time.monotonic() + time_limit
    try:
        while receiver.poll(max(deadline - time.monotonic(), 0)):
            if (part := receiver.recv()) is None:
                return figures
            figures |= part
        return figures | {"failure": f"stopped after {time_limit:g} s"}
    except EOFError:
        return figures | {"failure": "crashed"}
    finally:
        process.kill()
        process.join()


def set_up_machine(all_cores):
    """Pin to one core unless JAX has an accelerator, and describe what the figures come from."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share a GPU
    device = isolated(_default_device, time_limit=120)
    if "failure" in device:
        raise SystemExit(f"JAX did not start: {device['failure']}")
    if device["platform"] != "cpu":
        hardware = f"{device['kind']}, C solvers on {processor()}"
    elif all_cores:
        hardware = f"all cores of {processor()}"
    else:
        pin_to_one_core()
        hardware = f"one core of {processor()}"
    flags = os.environ.get("XLA_FLAGS")
    return f"JAX {jax.__version__} on {hardware}" + (f" with XLA_FLAGS={flags}" if flags else "")


def _default_device():
    yield {"platform": jax.default_backend(), "kind": jax.devices()[0].device_kind}


def _send_all(sender, measure, arguments):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # a first call has to compile
    try:
        for part in measure(*arguments):
            sender.send(part)
    except Exception as error:
        sender.send({"failure": f"{type(error).__name__}: {error}".splitlines()[0]})
    sender.send(None)
