"""A GPU's algorithms and arithmetic, on the CPU. It holds for the rest of the process."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxlib.mlir.dialects import stablehlo

from jaxlte._core import mosaic, ordered_sums
from jaxlte._core.mode import Mode
from jaxlte._ensemble import eager
from jaxlte._ensemble.layout import Layout

HAS_REFERENCES = jax.__version_info__ >= (0, 10)


def _rough(primitive, operation):
    """In float32, up to an ulp off, unless the last operand is a power of two."""
    exact = Primitive(f"exact_{primitive.name}")
    exact.def_abstract_eval(lambda x, *_: x)
    mlir.register_lowering(exact, lambda _, *operands: [operation(*operands)])

    def rough(*operands, **_):
        shape = jnp.broadcast_shapes(*(x.shape for x in operands))
        result = exact.bind(*(jnp.broadcast_to(x, shape) for x in operands))
        if result.dtype != np.float32:
            return result
        digits = lax.bitcast_convert_type(jnp.broadcast_to(operands[-1], shape), np.uint32) << 9
        top = (digits * np.uint32(0x9E3779B9) >> 30).astype(np.int32)
        ulps = jnp.where(top == 3, -1, top & 1)
        moved = lax.bitcast_convert_type(result, np.int32) + ulps
        is_normal = jnp.isfinite(2 * result) & (jnp.abs(result) > 2.0**-125)
        return jnp.where(is_normal, lax.bitcast_convert_type(moved, np.float32), result)

    mlir.register_lowering(primitive, mlir.lower_fun(rough, multiple_results=False), "cpu")


def _launch(run, inputs, like, shared):
    """Team after team. Shared memory starts as NaN, so reading what nobody wrote shows."""
    given = jax.tree.map(lambda x: jax.new_ref(jnp.asarray(x)), inputs)
    outputs = [jax.new_ref(jnp.full_like(x, 7)) for x in like]

    def one(team, _):
        run(team, given, outputs, *(jax.new_ref(jnp.full(n, np.nan, "float32")) for n in shared))

    lax.fori_loop(0, len(like[0]), one, None)
    return [ref[...] for ref in outputs]


def imitate_mosaic(replace=setattr):
    replace(Layout, "takes_kernel_and_graphs", property(lambda layout: not layout.is_sharded))
    replace(eager, "graph_options", lambda _: {})
    replace(mosaic, "launch", _launch)
    replace(mosaic, "any_positive", lambda counts: jnp.any(counts > 0))


def imitate_gpu():
    Mode.platform = property(lambda mode: "gpu")
    if HAS_REFERENCES:
        imitate_mosaic()
    off_the_cpu = {"platform_dependent": lambda *operands, cpu, default: default(*operands)}
    ordered_sums.lax = SimpleNamespace(**vars(lax) | off_the_cpu)
    _rough(lax.div_p, stablehlo.divide)
    _rough(lax.sqrt_p, stablehlo.sqrt)
