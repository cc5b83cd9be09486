"""`jax.jit` for the parts of a solve, whose compilation most users wait for only to run them once.

An eager call compiles on another thread, so that Ctrl-C gets through and the next part can be
traced meanwhile. Under JAX's transformations a part is plainly jitted.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from vampjax import collector, interrupts, progress
from vampjax.native.pages import ask_for_huge_pages

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_POLL_SECONDS = 0.1


def _in_background(function: Callable[[], _Result]) -> "Future[_Result]":
    pool = ThreadPoolExecutor(1, "vampjax")
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future


@functools.cache
def _untransformed() -> Any:
    return _in_background(get_opaque_trace_state).result()


def is_transformed() -> bool:
    """The arguments do not show it, if only a user's closure holds what is traced."""
    return get_opaque_trace_state() != _untransformed()


def is_eager() -> bool:
    return not (is_transformed() or jax.config.jax_disable_jit)  # type: ignore[attr-defined]


@functools.cache
def _has_options() -> bool:
    """XLA does not promise to keep them."""
    try:
        jax.jit(lambda: None).lower().compile(_options(True))
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _options(is_optimised: bool, is_long: bool = False) -> dict[str, Any]:
    """On a CPU the older emitters halve the compilation, but their scatters run twice as long.

    XLA would cut a program into 32 parts, which costs a quarter more unless there are as many
    cores. What a user has set in XLA_FLAGS stands.
    """
    options = {
        "xla_cpu_use_fusion_emitters": is_long,
        "xla_backend_optimization_level": int(is_optimised),
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }
    return {name: options[name] for name in options if name not in os.getenv("XLA_FLAGS", "")}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Sources:
    """Which leaves of a result are arguments. XLA would copy those, a user's matrix among them."""

    structure: Any
    places: tuple[int | None, ...]

    def restore(self, computed: list[Any], given: list[Any]) -> Any:
        rest = iter(computed)
        leaves = [next(rest) if place is None else given[place] for place in self.places]
        return jax.tree.unflatten(self.structure, leaves)


def _flattened(arguments: tuple[Any, ...]) -> tuple[list[Any], int]:
    """The leaves, and a hash of what about them is compiled in."""

    def kind(leaf: Any) -> Any:
        if isinstance(leaf, float | complex):
            return type(leaf)
        return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf

    leaves, structure = jax.tree.flatten(arguments)
    return leaves, hash((structure, *map(kind, leaves)))


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


class Program(Generic[_Arguments, _Result]):
    """`function`, jitted. It takes positional arguments only.

    Unoptimised code compiles in under half the time, and runs three times as long. `is_optimised`
    may be a function of the first argument. `is_long` is one, and says that the program will run
    for longer than it compiles.
    """

    def __init__(
        self,
        function: Callable[_Arguments, _Result],
        static: tuple[int, ...] = (),
        donated: tuple[int, ...] = (),
        is_optimised: bool | Callable[[Any], bool] = True,
        is_long: Callable[[Any], bool] = lambda _: False,
    ) -> None:
        self._function, self._static, self._donated = function, static, donated
        self._is_optimised, self._is_long = is_optimised, is_long
        self._nested = jax.jit(function, static_argnums=static)
        self._jitted: dict[tuple[bool, bool], Any] = {}
        # Only a hint of what JAX has in its caches. Hashes keep no user's closure alive.
        self._compilations: dict[int, Future[None]] = {}

    def _outermost(self, arguments: tuple[Any, ...]) -> Any:
        wish = self._is_optimised
        effort = wish(arguments[0]) if callable(wish) else wish, self._is_long(arguments[0])
        if effort not in self._jitted:
            self._jitted[effort] = self._jit(_options(*effort) if _has_options() else {})
        return self._jitted[effort]

    def _jit(self, options: dict[str, Any]) -> Any:
        function: Callable[..., Any] = self._function

        @functools.wraps(function)
        def computed(*arguments: Any) -> tuple[Any, list[Any], _Sources]:
            receipt = ask_for_huge_pages(jax.tree.leaves(arguments))
            given = {id(leaf): place for place, leaf in enumerate(jax.tree.leaves(arguments))}
            for leaf in jax.tree.leaves([arguments[index] for index in self._donated]):
                del given[id(leaf)]
            leaves, structure = jax.tree.flatten(function(*arguments))
            sources = _Sources(structure, tuple(given.get(id(leaf)) for leaf in leaves))
            return receipt, [leaf for leaf in leaves if id(leaf) not in given], sources

        return jax.jit(
            computed,
            static_argnums=self._static,
            donate_argnums=self._donated,
            compiler_options=options,
        )

    def _begin_compiling(self, signature: int, arguments: tuple[Any, ...]) -> Any:
        progress.current().compiling()
        with collector.paused():
            lowered = self._outermost(arguments).lower(*arguments)

        def compile_into_cache() -> None:
            lowered.compile()

        self._compilations[signature] = _in_background(compile_into_cache)
        interrupts.check()
        return lowered.out_info[1:]

    def prepare(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Result | None:
        """Begin to compile, if that is needed, and then return the shapes of the result.

        They stand in for arrays as arguments here, so a whole chain of programs can be prepared.
        """
        if not is_eager():
            return None
        leaves, signature = _flattened(arguments)
        # Shapes would not say which device a result is tied to.
        if signature in self._compilations or any(map(_is_placed, leaves)):
            return None
        computed, sources = self._begin_compiling(signature, arguments)
        shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in computed]
        return sources.restore(shapes, leaves)

    def __call__(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Result:
        if not is_eager():
            return self._nested(*arguments)
        leaves, signature = _flattened(arguments)
        if signature not in self._compilations:
            self._begin_compiling(signature, arguments)
        # What fails there fails again here, with the caller's traceback.
        while not self._compilations[signature].done():
            wait([self._compilations[signature]], _POLL_SECONDS)
        interrupts.check()
        computed, sources = self._outermost(arguments)(*arguments)[1:]
        if computed:
            # Unlike reading a value, this wait gives way to Ctrl-C.
            computed[0].block_until_ready()
        return sources.restore(computed, leaves)


def program(
    **settings: Any,
) -> Callable[[Callable[_Arguments, _Result]], Program[_Arguments, _Result]]:
    return lambda function: Program(function, **settings)
