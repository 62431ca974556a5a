"""Compile for an NVIDIA card without one, and count what a step costs. No GPU time is measured."""

import argparse
import dataclasses
import importlib.util
import math
import os
import pathlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

# Before JAX starts.
os.environ["JAX_PLATFORMS"] = "cpu"
(_NVCC,) = importlib.util.find_spec("nvidia.cu13").submodule_search_locations
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={_NVCC} {os.environ.get('XLA_FLAGS', '')}"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxlte as lte  # noqa: E402
from jaxlte._check.speed import valley  # noqa: E402
from jaxlte._core.compiler import is_tuned_for  # noqa: E402
from jaxlte._core.tables import aligned  # noqa: E402
from jaxlte._core.tracing import on_device  # noqa: E402
from jaxlte._ensemble.collectors import KeepValues  # noqa: E402
from jaxlte._ensemble.loop import run_batch  # noqa: E402
from jaxlte._ensemble.options import CallOptions  # noqa: E402
from jaxlte._ensemble.run import prepare, with_kernel  # noqa: E402


class Card(NamedTuple):
    """From NVIDIA's published figures: what the compiler cannot do without."""

    capability: str
    cores: int
    lanes_per_core: int
    gigahertz: float
    gibibytes: int
    gigabytes_per_second: int
    cache_mebibytes: int
    shared_kibibytes: int

    @property
    def description(self) -> str:
        return f"""
        platform_name: "CUDA"
        runtime_version {{ major: 13 }}
        gpu_device_info {{
          cuda_compute_capability {{ {self.capability} }}
          driver_version: "13.0.0"
          runtime_version: "13.0.0"
          compile_time_toolkit_version: "13.0.0"
          core_count: {self.cores}
          fpus_per_core: {self.lanes_per_core}
          clock_rate_ghz: {self.gigahertz}
          threads_per_warp: 32
          threads_per_block_limit: 1024
          threads_per_core_limit: 2048
          block_dim_limit_x: {2**31 - 1}
          block_dim_limit_y: {2**16 - 1}
          block_dim_limit_z: {2**16 - 1}
          shared_memory_per_block: {48 * 2**10}
          shared_memory_per_block_optin: {(self.shared_kibibytes - 1) * 2**10}
          shared_memory_per_core: {self.shared_kibibytes * 2**10}
          registers_per_core_limit: {2**16}
          registers_per_block_limit: {2**16}
          l2_cache_size: {self.cache_mebibytes * 2**20}
          device_memory_size: {self.gibibytes * 2**30}
          memory_bandwidth: {self.gigabytes_per_second * 10**9}
        }}
        """


CARDS = {
    "h100": Card(
        "major: 9 feature_extension: ACCELERATED_FEATURES", 132, 128, 1.98, 80, 3352, 50, 228
    ),
    "a100": Card("major: 8", 108, 64, 1.41, 40, 1555, 40, 164),
}
_SEIR = "S + I -> E + I : 1e-4 S I; E -> I : E; I -> R : I"
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%[\w.-]+ = (?:\(.*?\)|\S+) ([\w-]+)\(")


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0

    def __add__(self, other: Any) -> "Cost":
        return Cost(self.launches + other.launches, self.waits + other.waits)


class Program:
    """The compiled program's computations, each a list of lines."""

    def __init__(self, text: str) -> None:
        blocks = re.findall(r"^(?:ENTRY )?%([\w.-]+) .*?\{\n(.*?)^\}", text, re.M | re.S)
        self.lines = {name: body.splitlines() for name, body in blocks}

    def cost(self, name: str) -> Cost:
        """One pass. A loop whose end depends on data counts a test to enter and one to leave."""
        total = Cost()
        for line in self.lines[name]:
            kind = match[1] if (match := _INSTRUCTION.match(line)) else "constant"
            if kind == "while":
                count = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = self.cost(re.search(r"body=%([\w.-]+)", line)[1])
                total += Cost(*(int(count[1]) * x for x in body)) if count else body + Cost(1, 2)
            elif kind == "conditional":
                branches = re.findall(
                    r"%([\w.-]+)", re.search(r"computations?=(.*?)(, meta|, control|$)", line)[1]
                )
                total += min(map(self.cost, branches)) + Cost(0, 1)
            elif kind not in _FREE:
                total += Cost(1, 0)
        return total

    def step(self, stages: int) -> Cost:
        """The body of the time loop, and a wait if the host does not know its length."""
        loops = [line for lines in self.lines.values() for line in lines if " while(" in line]
        (loop,) = (line for line in loops if f'"known_trip_count":{{"n":"{stages}"' in line)
        return self.cost(re.search(r"body=%([\w.-]+)", loop)[1])


def cases(device: Any) -> dict[str, tuple[Callable[[Any], Any], int | None]]:
    """Functions of a key, each with the length of its time loop."""
    steps, options = 1000, {"n": 64, "samples": 2500, "devices": [device]}

    def run(problem: lte.Problem, scheme: str) -> tuple[Callable[[Any], Any], int]:
        dt = {"matched": 3 / 8, "matched2": 1 / 3, "em": 1 / 4}.get(scheme, 1) / 64**2
        timing = {"t1": steps * dt, "dt": dt, "scheme": scheme}

        def simulate(key: Any) -> Any:
            solution = lte.simulate(problem, key=key, **timing, **options)
            # Or the compiler would drop the counting, which a plain call pays for.
            return solution.us, solution.stats["trials"], solution.stats["rejections"]

        return simulate, steps + scheme.startswith("matched")

    def gradient(key: Any) -> Any:
        def mean(gamma: Any) -> Any:
            problem = lte.presets.nagumo(gamma)
            return lte.expectation(
                problem, jnp.mean, t1=0.1, scheme="matched", key=key, **options
            ).mean[0]

        return jax.grad(mean)(0.25)

    def readme(key: Any) -> Any:
        return lte.simulate(valley(), t1=12, key=key, **options).us

    def kernel(key: Any) -> Any:
        """What a plain call of LTE runs on an H100."""
        given = CallOptions(t1=0.25, key=jax.random.key(0), **options)
        job = with_kernel(prepare(lte.presets.allen_cahn(), KeepValues(None), given)).job
        job = dataclasses.replace(job, key_data=jax.random.key_data(key))
        return run_batch(jax.tree.map(jnp.asarray, job), 0, job.batch_size)

    laws = {
        "additive": ("u - u^3", "1", (-math.inf, math.inf)),
        "linear": ("u(1-u)", "u", (0, math.inf)),
        "square-root": ("u(1-u)", "sqrt(u)", (0, math.inf)),
        "square-root-affine": ("1 - u", "sqrt(u)", (0, math.inf)),
        "wright-fisher": ("u(1-u)", "sqrt(u(1-u))", (0, 1)),
        "tabulated": ("u(1-u)", "sin(πu)", (0, 1)),
    }
    schemes = "lte", "strang", "matched", "matched2", "em", "sem", "exp"
    return {
        "readme": (readme, None),
        **({"kernel": (kernel, None)} if is_tuned_for(device) else {}),
        **{scheme: run(lte.presets.allen_cahn(), scheme) for scheme in schemes},
        "matched2-sis": run(lte.presets.sis(), "matched2"),
        **{
            name: run(lte.Problem(lte.CustomModel(*law), 0.5, lte.Periodic()), "matched")
            for name, law in laws.items()
        },
        "sir": run(lte.Problem(lte.presets.sir().model, 0.5, lte.Periodic()), "matched"),
        "reactions": run(
            lte.Problem(lte.Reactions(_SEIR), 1e4, network=lte.Network.single()), "lte-split"
        ),
        "gradient": (gradient, None),
    }


def cpu_seconds() -> float:
    """With those of NVIDIA's assembler, which may run as another process."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compile-cuda", description=__doc__)
    parser.add_argument("cases", nargs="*", help="all, if none is named")
    parser.add_argument("--card", choices=CARDS, default="h100")
    parser.add_argument("--programs", type=pathlib.Path, help="a folder for the compiled text")
    arguments = parser.parse_args()
    (device,) = topologies.get_topology_desc(
        arguments.card, "cuda", target_config=CARDS[arguments.card].description, topology="1x1x1"
    ).devices
    known = cases(device)
    if unknown := set(arguments.cases) - set(known):
        parser.error(f"no case is called {unknown.pop()}; choose from {', '.join(known)}")
    key = jax.eval_shape(jax.random.key, 0)
    key = jax.ShapeDtypeStruct((), key.dtype, sharding=on_device(device))
    rows: list[tuple[Any, ...]] = [
        ("case", "launches a step", "host waits a step", "memory, MiB", "compiling, CPU s")
    ]
    for name in arguments.cases or known:
        function, stages = known[name]
        lowered, began = jax.jit(function).lower(key), cpu_seconds()
        compiled, seconds = lowered.compile(), cpu_seconds() - began
        if arguments.programs:
            (arguments.programs / f"{name}.hlo").write_text(compiled.as_text())
        memory = compiled.memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        cost = Program(compiled.as_text()).step(stages) if stages else ("", "")
        rows.append((name, *cost, f"{size / 2**20:.1f}", f"{seconds:.1f}"))
    print(f"{arguments.card.upper()}, JAX {jax.__version__}: n = 64 and 2,500 paths, in float32")
    print("The noise laws run under the matched scheme.")
    print(aligned(rows))


if __name__ == "__main__":
    main()
