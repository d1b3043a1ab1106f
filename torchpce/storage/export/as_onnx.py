"""A graph as an ONNX model in double precision."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpce.core.extras import import_extra
from torchpce.core.graph import Step, Value
from torchpce.core.version import VERSION

_OPERATORS = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "maximum": "Max",
    "minimum": "Min",
    "log": "Log",
    "exp": "Exp",
    "sqrt": "Sqrt",
    "dot": "MatMul",
    "constant": "Identity",
}
# Runtimes from 2022 on read these.
_OPSET = 17
_IR_VERSION = 8


def onnx_module() -> Any:
    """The library that writes the format."""
    return import_extra("onnx", "Exporting to ONNX")


def onnx_bytes(result: Value, header: Sequence[str], single: bool) -> bytes:
    """A model from ``X``, ``(n, d)``, to ``Y``: ``(n, m)``, or ``(n,)`` if there is a ``single`` output."""
    onnx = onnx_module()
    helper = onnx.helper
    graph = result.graph
    steps = graph.needed_by(result)
    nodes = [node for place, step in steps.items() for node in _nodes(onnx, place, step)]
    nodes.append(helper.make_node("Reshape", [f"v{result.place}", "shape"], ["Y"]))
    shape = [-1] if single else [-1, result.width]
    arrays = {f"a{step.array}": graph.arrays[step.array] for step in steps.values() if step.array is not None}
    arrays["shape"] = np.array(shape, dtype=np.int64)
    double = onnx.TensorProto.DOUBLE
    body = helper.make_graph(
        nodes,
        "surrogate",
        [helper.make_tensor_value_info("X", double, ["n", graph.input.width])],
        [helper.make_tensor_value_info("Y", double, ["n", *shape[1:]])],
        [onnx.numpy_helper.from_array(array, name) for name, array in arrays.items()],
    )
    model = helper.make_model(
        body,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="torchpce",
        producer_version=VERSION,
        doc_string="\n".join(header),
    )
    return bytes(model.SerializeToString())


def _nodes(onnx: Any, place: int, step: Step) -> list[Any]:
    node = onnx.helper.make_node
    result = f"v{place}"
    between = f"t{place}"
    sources = [f"v{argument}" for argument in step.arguments]
    array = [] if step.array is None else [f"a{step.array}"]
    match step.operation:
        case "input":
            return [node("Identity", ["X"], [result])]
        case "take":
            return [node("Gather", sources + array, [result], axis=1)]
        case "join":
            return [node("Concat", sources, [result], axis=1)]
        case "lookup":
            return [
                node("Cast", sources, [between], to=onnx.TensorProto.INT64),
                node("Gather", [*array, between], [result]),
            ]
        case "at_least":
            return [
                node("GreaterOrEqual", sources, [between]),
                node("Cast", [between], [result], to=onnx.TensorProto.DOUBLE),
            ]
    return [node(_OPERATORS[step.operation], sources + array, [result])]
