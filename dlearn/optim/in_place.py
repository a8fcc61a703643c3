"""ATC-DIGing's step for a large model, in the memory of its state alone.

It is `ATCDIGing.update`, operation for operation. But the matrix that keeps g between steps holds
the new g, then x, and then g again, since the models still have both.
"""

from dlearn.engine import rules
from dlearn.engine.algorithm import Algorithm
from dlearn.engine.engine import Engine
from dlearn.optim.gradients import Gradients
from dlearn.optim.inner_optimizers import InnerOptimizers
from dlearn.optim.layout import Layout

MIN_WIDTH = 2**20  # Below this, the further pass over the tensors would show in a step's time.


def suits(algorithm: Algorithm) -> bool:
    """Not a subclass, which may have changed any part of the update."""
    return getattr(algorithm, "update_rule", None) is rules.ATCDIGing


def advance(engine: Engine, local: InnerOptimizers, layout: Layout, g: Gradients) -> None:
    engine.begin_step()
    state, step = engine.state["algorithm"], engine.clock
    is_first = not state
    if is_first:
        state.update(y=g.read(), g=g.read())
    y, room = state["y"], state["g"]
    try:
        if not is_first:
            y.sub_(room).add_(g.read(room))
            engine.mixer.mix_in_place(step - 1, y)
        x = layout.parameters(room)
        local.step_in_place(x, y, engine.clip_factors(y))
        engine.mixer.mix_in_place(step, x)
        layout.scatter(x)
    finally:
        g.read(room)
    engine.state["progress"]["step"] += 1
