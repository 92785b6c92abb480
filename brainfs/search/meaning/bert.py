"""Turns the weights of a BERT encoder into a network for ONNX Runtime.

Most small embedding models are such encoders, and their makers publish the weights. The network has
them as small integers, so it is a third of the size and runs faster. It takes one text at a time,
and so needs no padding.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from safetensors import safe_open

# The domain of ONNX Runtime's own operators.
_RUNTIME = "com.microsoft"
# Weights have seven bits, since sums of eight overflow on processors without VNNI.
_LARGEST_WEIGHT = 63


def can_convert(config: Mapping[str, Any]) -> bool:
    usual = {"hidden_act": "gelu", "position_embedding_type": "absolute"}
    return config.get("model_type") == "bert" and all(
        config.get(name, value) == value for name, value in usual.items()
    )


class _Graph:
    """Each method adds nodes, and returns the name of their result."""

    def __init__(self, config: Mapping[str, Any], weights: Path) -> None:
        self._config = config
        self._weights: Any = safe_open(weights, "numpy")
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def _weight(self, name: str) -> NDArray[np.float32]:
        return np.asarray(self._weights.get_tensor(name), np.float32)

    def _node(self, kind: str, *inputs: str | NDArray[Any], **attributes: Any) -> str:
        names = []
        for given in inputs:
            if not isinstance(given, str):
                self.constants.append(numpy_helper.from_array(given, f"c{len(self.constants)}"))
            names.append(given if isinstance(given, str) else self.constants[-1].name)
        self.nodes.append(helper.make_node(kind, names, [f"n{len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def _dense(self, state: str, name: str) -> str:
        weight, bias = self._weight(f"{name}.weight").T, self._weight(f"{name}.bias")
        scales = np.abs(weight).max(axis=0) / _LARGEST_WEIGHT + 1e-12
        steps = np.rint(weight / scales).astype(np.int8)
        return self._node("DynamicQuantizeMatMul", state, steps, scales, "", bias, domain=_RUNTIME)

    def _normalised_sum(self, first: str, second: str, name: str) -> str:
        weights = (self._weight(f"{name}.LayerNorm.{part}") for part in ("weight", "bias"))
        total, epsilon = self._node("Add", first, second), self._config["layer_norm_eps"]
        return self._node("LayerNormalization", total, *weights, epsilon=epsilon)

    def embeddings(self) -> str:
        words, places, kinds = (
            self._weight(f"embeddings.{name}_embeddings.weight")
            for name in ("word", "position", "token_type")
        )
        halves = self._node("Gather", words.astype(np.float16), "input_ids")
        return self._normalised_sum(
            self._node("Cast", halves, to=TensorProto.FLOAT),
            self._node("Gather", places + kinds[0], "position_ids"),
            "embeddings",
        )

    def layer(self, state: str, name: str) -> str:
        roles = (
            self._dense(state, f"{name}.attention.self.{r}") for r in ("query", "key", "value")
        )
        heads = self._config["num_attention_heads"]
        attended = self._node("MultiHeadAttention", *roles, num_heads=heads, domain=_RUNTIME)
        attended = self._dense(attended, f"{name}.attention.output.dense")
        state = self._normalised_sum(state, attended, f"{name}.attention.output")
        wide = self._node("Gelu", self._dense(state, f"{name}.intermediate.dense"), domain=_RUNTIME)
        narrow = self._dense(wide, f"{name}.output.dense")
        return self._normalised_sum(state, narrow, f"{name}.output")


def convert(config: Mapping[str, Any], weights: Path, target: Path) -> None:
    graph = _Graph(config, weights)
    state = graph.embeddings()
    for number in range(config["num_hidden_layers"]):
        state = graph.layer(state, f"encoder.layer.{number}")
    inputs = [
        helper.make_tensor_value_info(name, TensorProto.INT64, [1, "tokens"])
        for name in ("input_ids", "position_ids")
    ]
    shape: list[int | str] = [1, "tokens", config["hidden_size"]]
    output = helper.make_tensor_value_info(state, TensorProto.FLOAT, shape)
    whole = helper.make_graph(graph.nodes, "bert", inputs, [output], graph.constants)
    operators = [helper.make_opsetid("", 17), helper.make_opsetid(_RUNTIME, 1)]
    onnx.save(helper.make_model(whole, ir_version=8, opset_imports=operators), target)
