"""Digests of staged programs, which say what is computed and not how it was written.

Each value is named by a digest of its operation and operands. So the names of variables, the order
of independent lines, unused work and the nesting of calls leave no mark.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from .._core.tracing import numpy_rules, working_dtype
from .._expression.staging import Staged
from .digests import Reader, array_digest, joined

_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_vmap_call"}
_COPIES = {"copy", "device_put", "sharding_constraint", "name"}
_PRINTS = {"debug_callback", "debug_print"}
_PLACES = jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.Device


class ProgramReader(Reader):
    """Also digests jaxprs, and notes whether they have derivative rules of their own."""

    has_own_derivative = False

    def of_function(self, function: Callable[..., PyTree], *likes: PyTree) -> str:
        """Raises whatever staging the function raises."""
        # The run has given the function's warnings already.
        with numpy_rules(), warnings.catch_warnings(action="ignore"):
            # A new lambda, or JAX would recall a trace from before a global was changed.
            closed, output = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*likes)
        return self.digest([closed, jax.tree.structure(output)])

    def of_statistic(self, function: Staged) -> str:
        """Without the last casts and reshapes, which a call adds to the user's function."""
        jaxpr, constants = function.as_written
        makers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}

        def bare(var: Any) -> Any:
            while not isinstance(var, Literal) and var in makers and _only_finishes(makers[var]):
                var = makers[var].invars[0]
            return var

        return self._whole(jaxpr, constants, [bare(var) for var in jaxpr.outvars])

    def _content(self, value: Any) -> list[Any]:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            jaxpr, constants = _opened(value)
            return ["program", self._whole(jaxpr, constants, jaxpr.outvars)]
        return ["place"] if isinstance(value, _PLACES) else super()._content(value)

    def _whole(self, jaxpr: Jaxpr, constants: Sequence[Any], outputs: Sequence[Any]) -> str:
        free = [*jaxpr.constvars, *jaxpr.invars][len(constants) :]
        inputs = [joined("input", str(k), _type(var)) for k, var in enumerate(free)]
        effects: list[str] = []
        results = self._follow(jaxpr, constants, inputs, outputs, effects)
        return joined(*results, "effects", *effects)

    def _follow(
        self,
        jaxpr: Jaxpr,
        constants: Sequence[Any],
        inputs: list[str],
        outputs: Sequence[Any],
        effects: list[str],
    ) -> list[str]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(variables, [*map(_constant, variables, constants), *inputs], strict=True))

        def read(var: Any) -> str:
            return _constant(var, var.val) if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(read, equation.invars)), effects)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, outputs))

    def _results(self, equation: JaxprEqn, operands: list[str], effects: list[str]) -> list[str]:
        name, params = equation.primitive.name, equation.params
        types = list(map(_type, equation.outvars))
        self.has_own_derivative |= name == "custom_jvp_call"
        if name in _PRINTS and not types:
            return []
        is_same_type = types == list(map(_type, equation.invars))
        if is_same_type and (name in _COPIES or name == "convert_element_type"):
            return operands
        bodies = [value for value in params.values() if isinstance(value, ClosedJaxpr | Jaxpr)]
        if name in _CALLS and len(bodies) == 1:
            jaxpr, constants = _opened(bodies[0])
            return self._follow(jaxpr, constants, operands, jaxpr.outvars, effects)
        # Newer versions of JAX add options, which are None unless they are used.
        options = [
            (key, value)
            for key, value in sorted(params.items())
            if value is not None and key not in ("name", "weak_type") and "sharding" not in key
        ]
        operation = joined(name, self.digest(options), *operands)
        if equation.effects:
            effects.append(operation)  # a write to a mutable array has no result to follow
        return [joined(operation, str(k), kind) for k, kind in enumerate(types)]


def _opened(program: Any) -> tuple[Jaxpr, Sequence[Any]]:
    return (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, ())


def _type(var: Any) -> str:
    return f"{getattr(var.aval, 'dtype', '')}{getattr(var.aval, 'shape', '')}"


def _constant(var: Any, value: Any) -> str:
    is_mutable = isinstance(value, getattr(jax, "Ref", ()))
    return array_digest(value[...] if is_mutable else value, var.aval.dtype)


def _only_finishes(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return bool(equation.params["new_dtype"] == working_dtype())
    result: Any = equation.outvars[0].aval
    return equation.primitive.name in ("reshape", "squeeze") and result.shape == ()
