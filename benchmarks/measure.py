"""Timing one solve in a process of its own, so that its peak memory is its own."""

import logging
import multiprocessing
import os
import platform
import resource
from concurrent.futures import ProcessPoolExecutor


def _call(function, arguments):
    os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
    logging.disable(logging.WARNING)
    import instances

    instances.INSTANCES["six-bus"]().hcng.optimize()  # imports and caches are not timed
    figures = function(*arguments)
    return figures | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def alone(function, *arguments):
    """Run `function(*arguments)`, which returns a dict, and add the peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, function, arguments).result()


def machine():
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
