"""Gets an embedding model, and keeps it in a form that needs no network."""

import hashlib
import importlib.util
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import platformdirs

from brainfs.stores.errors import printable
from brainfs.system.files import sync

DEFAULT_MODEL = "intfloat/e5-small-v2"
NETWORK, TOKENIZER, _CARD = "model.onnx", "tokenizer.json", "card.json"
_LIBRARIES = ("huggingface_hub", "numpy", "onnx", "onnxruntime", "safetensors", "tokenizers")
_EXPORTS = ("onnx/model_quantized.onnx", "onnx/model.onnx", "model.onnx")
_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")

# Takes the name of one of a model's files. Gives its place on this machine, if the model has it.
_Source = Callable[[str], Path | None]


class ModelError(Exception):
    """The model cannot be had or run. The message says why, and what to do."""


class Card(msgspec.Struct):
    """How a prepared model is to be used."""

    name: str
    # What goes in front of a query, and of a passage.
    query_prefix: str
    passage_prefix: str
    # A text's vector is that of its first token, and not the mean of them all.
    uses_first_token: bool


def check_extra() -> None:
    if not all(map(importlib.util.find_spec, _LIBRARIES)):
        advice = f"run: {shlex.quote(sys.executable)} -m pip install 'brainfs[semantic]'"
        if not importlib.util.find_spec("pip"):  # As in the Debian package, and with uv.
            advice = "install brainfs[semantic] with pipx or uv, as docs/how-to/install.md shows"
        raise ModelError(f"search by meaning needs an extra; {advice}")


def read_card(model: Path) -> Card:
    try:
        return msgspec.json.decode((model / _CARD).read_bytes(), type=Card)
    except (OSError, msgspec.DecodeError):
        raise ModelError(f"the model in {model} is gone; get it again with --model") from None


def prepare(name: str, tell: Callable[[str], None]) -> Path:
    """The folder of the model `name`, which is a folder, a name on Hugging Face or "default".

    Only the first call for a name downloads anything. It says so through `tell`.
    """
    check_extra()
    source: _Source
    name = DEFAULT_MODEL if name == "default" else name
    if os.path.isdir(name):
        folder = Path(name).resolve()
        name, source = str(folder), lambda file: p if (p := folder / file).is_file() else None
        weights = filter(None, map(source, ("model.safetensors", *_EXPORTS)))
        files = (*weights, *sorted(folder.glob("*.json")), *sorted(folder.glob("*/config.json")))
        identity = f"{name} {[(file.stat().st_size, file.stat().st_mtime_ns) for file in files]}"
    elif _NAME.fullmatch(name):
        identity, source = name, lambda file: _download(name, file)
    else:
        raise ModelError(f"{name!r} is neither a folder nor a model's name, as {DEFAULT_MODEL} is")
    # The format is part of the name, so that any release can ignore what another one wrote.
    models = platformdirs.user_data_path("brainfs") / "models-1"
    model = models / hashlib.sha256(os.fsencode(identity)).hexdigest()[:16]
    if not all((model / file).exists() for file in (NETWORK, TOKENIZER, _CARD)):
        tell(f"getting the model {printable(name)}, which is needed only once")
        models.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=models) as scratch:
            _assemble(name, source, Path(scratch))
            model.mkdir(exist_ok=True)
            for file in (NETWORK, TOKENIZER, _CARD):
                with open(Path(scratch, file), "rb") as written:
                    sync(written.fileno())
                os.replace(written.name, model / file)
    return model


def _download(name: str, file: str) -> Path | None:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, file))
    except Exception as error:  # The library also lets those of its HTTP client through.
        replies = (getattr(one, "response", None) for one in (error, error.__cause__))
        if file != TOKENIZER and any(getattr(r, "status_code", 0) == 404 for r in replies):
            return None
        cause = printable(str(error.__cause__ or error).strip().partition("\n")[0].rstrip("."))
        advice = "check the name and the network, or give --model a folder"
        raise ModelError(f"cannot download the model {name}: {cause}; {advice}") from None


def _settings(source: _Source, file: str) -> dict[str, Any]:
    path = source(file)
    return dict(json.loads(path.read_bytes())) if path else {}


def _card(name: str, source: _Source) -> Card:
    """As sentence-transformers reads the settings. What would give other vectors is refused."""
    listed = source("modules.json")
    steps = json.loads(listed.read_bytes()) if listed else []
    kinds = {step["type"].rpartition(".")[2]: step["path"] for step in steps}
    if others := kinds.keys() - {"Transformer", "Pooling", "Normalize"}:
        raise ValueError(f"it has a {min(others)} step, which brainfs cannot run")
    pooling = _settings(source, f"{kinds.get('Pooling', '1_Pooling')}/config.json")
    switched_on = [key for key, on in pooling.items() if on and key.startswith("pooling_mode_")]
    modes = pooling.get("pooling_mode") or [key.split("_")[2] for key in switched_on] or "mean"
    mode = modes if isinstance(modes, str) else " and ".join(modes)
    if mode not in ("mean", "cls"):
        raise ValueError(f"it pools by {mode}, and brainfs only by mean or cls")

    settings = _settings(source, "config_sentence_transformers.json")
    prompts = settings.get("prompts") or {}
    # The E5 models were trained with these prefixes, and only their descriptions say so.
    usual = ("query: ", "passage: ") if re.search(r"\be5\b", name) else ("", "")
    default = settings.get("default_prompt_name")
    uses = ("query", default), ("document", "passage", "corpus", default)
    query, passage = (
        next(filter(None, map(prompts.get, names)), otherwise)
        for names, otherwise in zip(uses, usual, strict=True)
    )
    if (query or passage) and mode == "mean" and pooling.get("include_prompt") is False:
        raise ValueError("it leaves its prompt out of the mean, which brainfs cannot do")
    return Card(printable(name), query, passage, mode == "cls")


def _assemble(name: str, source: _Source, target: Path) -> None:
    from brainfs.search.meaning import bert, worker

    try:
        if not (tokenizer := source(TOKENIZER)):
            raise ValueError(f"it has no {TOKENIZER}")
        shutil.copyfile(tokenizer, target / TOKENIZER)
        config = _settings(source, "config.json")
        if bert.can_convert(config) and (weights := source("model.safetensors")):
            bert.convert(config, weights, target / NETWORK)
        elif export := next(filter(None, map(source, _EXPORTS)), None):
            shutil.copyfile(export, target / NETWORK)
        else:
            raise ValueError("it has neither a model.onnx nor BERT's weights in model.safetensors")
        (target / _CARD).write_bytes(msgspec.json.encode(_card(name, source)))
        worker.Model(target)
    except (ModelError, OSError):
        raise
    except Exception as error:  # The libraries' errors have no other class in common.
        raise ModelError(f"cannot use the model {name}: {printable(str(error))}") from None
