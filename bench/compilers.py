"""XLA's real GPU and TPU compilers, run with no device, and what their output says of loops.

`make accelerators` installs each, and runs it with no network.
"""

import dataclasses
import math
import re
import tempfile
from pathlib import Path

import jax
from jax.experimental import topologies

# The published figures of an H100 SXM, in the form that XLA's GPU compiler takes for a target.
_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
_NOT_KERNELS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def devices_of(platform, count=1):
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[:count]
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        f'gpu_device_info {{ {figures} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    options = {"platform": "cuda", "target_config": target, "topology": f"1x1x{count}"}
    return topologies.get_topology_desc(**options).devices


def compile_for(platform, fn, *args):
    """`fn` compiled for "cuda", an H100, or for "tpu", a v5e."""
    return compile_jitted(platform, jax.jit(fn), *args)


def compile_jitted(platform, jitted, *args, **options):
    whole = jax.NamedSharding(jax.sharding.Mesh(devices_of(platform), "one"), jax.P())
    shapes = jax.tree.map(lambda v: v.update(sharding=whole), jax.eval_shape(lambda *a: a, *args))
    # Autotuning and the choice of CUB's sort would each ask a device.
    options |= {"xla_gpu_autotune_level": 0, "xla_gpu_enable_cub_radix_sort": False}
    return jitted.lower(*shapes).compile(options if platform == "cuda" else None)


def launches(fn, *args):
    """For each innermost loop: its kernels, and the host's launches of them."""
    with tempfile.TemporaryDirectory() as directory:
        compile_jitted("cuda", jax.jit(fn), *args, xla_dump_to=directory)
        (file,) = Path(directory).glob("*thunk_sequence_after_thunk_passes*")
        bodies = re.findall(
            r"^( *)body:\n((?:\1  .*\n)*)",
            re.sub(r"(?m)^ *\d+: kWhile.*", "while", file.read_text()),
            re.M,
        )
    found = []
    for indent, body in bodies:
        outer = re.findall(rf"^{indent}  \d+: k", body, re.M)
        found.append((len(re.findall(r"kCustomKernel|kKernel", body)), len(outer)))
    return found


@dataclasses.dataclass
class Loop:
    """A program, a loop or a conditional. A GPU waits for the host at each one with no `trips`."""

    trips: int | None
    own: list[str]  # the kernels of one pass, less those of inner loops
    inner: list["Loop"]
    moved: int = 0  # the bytes of its own kernels' operands and results

    def walk(self):
        yield self
        for loop in self.inner:
            yield from loop.walk()

    @property
    def waits(self):
        """How many places inside it wait."""
        return sum(loop.trips is None for inner in self.inner for loop in inner.walk())

    @property
    def kernels(self):
        """In one pass, counting one pass of any inner loop that waits."""
        return len(self.own) + sum((loop.trips or 1) * loop.kernels for loop in self.inner)

    def with_trips(self, trips):
        """The busiest of the loops of this length."""
        return max(
            (loop for loop in self.walk() if loop.trips == trips), key=lambda loop: loop.kernels
        )


def _bytes(shapes):
    """Of text such as `(f32[8,3]{1,0}, pred[])`."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", own))) for bits, own in arrays
    )


def loops(compiled):
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.M))
    results = re.findall(r"^  (?:ROOT )?%(\S+) = (\(.*?\)|\S+) [a-z]", text, re.M)
    sizes = {name: _bytes(shapes) for name, shapes in results}

    def read(trips, names):
        loop = Loop(trips, [], [])
        for line in "".join(bodies[name] for name in names).splitlines():
            operation = re.search(r"[\s)\]}]([a-z][a-z-]*)\(", line.partition(" = ")[2])[1]
            called = (
                line[line.index(f"{operation}(") :].partition("), ")[2].partition("metadata=")[0]
            )
            called = [name for name in re.findall(r"%([\w.-]+)", called) if name in bodies]
            if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
                loop.inner.append(read(int(known[1]), re.findall(r"body=%([\w.-]+)", line)))
            elif operation in ("while", "conditional", "call"):
                loop.inner.append(read(1 if operation == "call" else None, called))
            elif operation not in _NOT_KERNELS and not operation.endswith("-done"):
                loop.own.append(operation)
                names = re.findall(r"%([\w.-]+)", line.partition("), ")[0].partition(" = ")[2])
                loop.moved += sum(sizes.get(n, 0) for n in [*names, line.split("%")[1].split()[0]])
        return loop

    return read(1, re.findall(r"^ENTRY %(\S+)", text, re.M))
