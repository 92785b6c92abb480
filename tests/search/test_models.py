"""How a model's own settings are read, and that its libraries report to nobody."""

import json
import subprocess
import sys

import pytest

from brainfs.search.meaning.models import NETWORK, TOKENIZER, ModelError, prepare, read_card
from tests.support.model import default_model
from tests.support.mounts import clean_env

POOLING, PROMPTS = "1_Pooling/config.json", "config_sentence_transformers.json"


@pytest.fixture
def card_for(tmp_path, monkeypatch):
    model, folder = default_model(), tmp_path / "mine"
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    (folder / "1_Pooling").mkdir(parents=True)
    for file in (NETWORK, TOKENIZER):
        (folder / file).symlink_to(f"{model}/{file}")

    def card_for(files):
        for file, settings in files.items():
            (folder / file).write_text(json.dumps(settings))
        card = read_card(prepare(str(folder), len))
        return card.query_prefix, card.passage_prefix, card.uses_first_token

    return card_for


def test_pooling_and_prompts_are_honoured_also_when_they_change(card_for):
    prompts = {"prompts": {"query": "Q: ", "document": "", "passage": "P: "}}
    assert card_for({POOLING: {"pooling_mode": "cls"}, PROMPTS: prompts}) == ("Q: ", "P: ", True)
    prompts = {"prompts": {"all": "A: "}, "default_prompt_name": "all"}
    pooling = {"pooling_mode_cls_token": False, "pooling_mode_mean_tokens": True}
    assert card_for({POOLING: pooling, PROMPTS: prompts}) == ("A: ", "A: ", False)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({POOLING: {"pooling_mode_lasttoken": True}}, "pools by lasttoken"),
        ({POOLING: {"pooling_mode": ["cls", "max"]}}, "pools by cls and max"),
        ({"modules.json": [{"type": "models.Dense", "path": "2_Dense"}]}, "a Dense step"),
        ({POOLING: {"include_prompt": False}, PROMPTS: {"prompts": {"query": "Q"}}}, "its prompt"),
    ],
)
def test_a_model_that_needs_more_is_refused(card_for, files, cause):
    with pytest.raises(ModelError, match=cause):
        card_for(files)


def test_running_a_model_leaves_no_device_id(tmp_path):
    code = "from brainfs.search.meaning.worker import *; Model(Path(sys.argv[1]))"
    env = {"PYTHONPATH": clean_env()["PYTHONPATH"], "HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code, default_model()], env=env, check=True)
    assert list(tmp_path.rglob("*")) == []
