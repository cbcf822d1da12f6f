"""The gallery's files as people write them again, and as accidents leave them."""

import json
import random
import re
import tomllib

import pytest

import ctmc_polling as cp
from ctmc_polling.model.io.gallery import gallery

TEXTS = {name: file.read_text("utf-8") for name, file in gallery().items()}
NUMBER = r"(?<=[=\[,] )-?[0-9.]+(?=[,\]\n]| [}\]])|(?<=\[)-?[0-9.]+(?=[,\]])"
KIND = r'((?:kind|discipline|first|second|order) = )"([\w-]+)"'

REWORDINGS = [
    lambda text: text,
    lambda text: re.sub(NUMBER, r'"\g<0>"', text),
    lambda text: re.sub(NUMBER, lambda number: f"{float(number[0]):.15E}", text),
    lambda text: re.sub(KIND, lambda found: f'{found[1]}"{found[2].title().replace("-", "_")}"', text),
    lambda text: re.sub(KIND, lambda found: f'{found[1]}"{found[2].title().replace("-", "")}"', text),
    lambda text: re.sub(r"\w+(?= = )|(?<=\[\[)[a-z]+", lambda key: key[0].upper().replace("_", "-"), text),
    lambda text: text.replace('"', "'").replace(" = ", "\t=").replace("\n", " \n\n  "),
    lambda text: re.sub(r"(?<=[a-z])_([a-z])", lambda part: part[1].upper(), text).replace("switcho", "switch-o"),
    lambda text: re.sub(KIND, lambda found: f'{found[1]}"{found[2].replace("-", "–").replace("e", "ｅ")}"', text),
]


def loaded(content, folder, name="model"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return cp.load_model(folder / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTS)
def test_reworded_and_reencoded_copies_are_the_same_model(name, tmp_path):
    for reword in REWORDINGS:
        text = reword(TEXTS[name])
        as_json = json.dumps(tomllib.loads(text), indent=1, ensure_ascii=False)
        for content, suffix in ((text, ".TOML"), (text, ".txt"), (as_json, ".Json"), (as_json, "")):
            for encoding, end in (("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("utf-8", "\r")):
                copy = content.replace("\n", end).encode(encoding)
                assert loaded(copy, tmp_path, f"model{suffix}") == cp.load_example(name)


@pytest.mark.parametrize("name", TEXTS)
def test_pasted_text_old_code_pages_and_the_wrong_suffix(name, tmp_path):
    text, model = TEXTS[name], cp.load_example(name)
    assert loaded("\ufeff\ufeff" + text.replace(" = ", "\xa0=\u202f") + "\x1a", tmp_path) == model
    assert loaded(f"# Kosiński {'a.' * 300}\n{text}".encode("cp1250"), tmp_path) == model
    assert loaded(text, tmp_path, "model.json") == loaded(json.dumps(tomllib.loads(text)), tmp_path, "m.toml") == model


@pytest.mark.parametrize("written", [r'"a#\"' + '\xa0b"', "'a#\"\xa0b'", '"""a#"\xa0b"""', "'''a#\"\xa0b'''"])
def test_tidying_leaves_a_name_alone(written, tmp_path):
    text = TEXTS["voice-and-data"].replace('"voice"', f"{written} # it's \"")
    assert loaded(text, tmp_path).names == ('a#"\xa0b', "data")


@pytest.mark.parametrize("line", ["capacity = inf", 'capacity = "Unbounded"', 'switchover = "none"'])
def test_a_default_may_be_spelt_out(line, tmp_path):
    assert loaded(TEXTS["residing"] + line, tmp_path) == cp.load_example("residing")


def test_an_accent_is_the_same_in_one_character_or_two(tmp_path):
    text = TEXTS["polling-table"].replace('"urgent"', '"caf\xe9"', 1).replace('"urgent"', '"cafe\u0301"')
    assert loaded(text, tmp_path).names == ("caf\xe9", "bulk", "spares")


def test_a_name_in_an_old_code_page_is_not_guessed(tmp_path):
    with pytest.raises(cp.ModelError, match=r"queue\[0\].name: .* is not UTF-8"):
        loaded(TEXTS["voice-and-data"].replace('"voice"', '"café"').encode("cp1252"), tmp_path)


def test_positions_in_quotes():
    model = cp.load_example("residing")
    assert cp.Model(model.queues, cp.Table(["1", "0", "1"])).stops == cp.Model(model.queues, cp.Table([1, 0, 1])).stops


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("toml", "= 0.3", "= 0,3", "Line 4 .*comma in a number"),
        ("toml", "rate = 1.0", "rate = 1,5", "Line 5 .*comma in a number"),
        ("json", ": 0.3", ": 0,3", "Line 5 .*comma in a number"),
        ("toml", "= 0.3", "= 0.3\narrival_rate = 0.4", "Line 5 .*arrival_rate.*given twice"),
        ("toml", "k = 3", "k = 3, k = 4", "Line 14 .*given twice"),
        ("toml", "k = 3", "k = 3, K = 4", "queue 'data': discipline: the key 'k' is given twice"),
        ("json", '"k": 3', '"k": 3, "k": 4', r"queue\[1\].discipline: the key 'k' is given twice"),
        ("json", '"rate": 1.0', '"rate": 1, "mean": 1', "queue 'voice': service: .*found both"),
        ("toml", '"exhaustive"', "exhaustive", "Line 7 has .*exhaustive"),
        ("toml", '"exhaustive"', "“exhaustive”", "Line 7 has .*“exhaustive”"),
        ("toml", "= 0.3", '= "3,0e-1"', "'voice': arrival_rate .*has a comma"),
        ("toml", "= 0.3", "= .3", "Line 4 has .*= [.]3"),
        ("toml", "= 0.3", "= 3/10", "Line 4 has .*3/10"),
        ("toml", " = 0.3", ": 0.3", "Expected '='.*Line 4"),
        ("toml", "k = 3", "k = 3, gated = True", "Line 14 has .*True"),
        ("toml", "k = 3", "k = 3,", "Line 14 has .*3,"),
        ("toml", " k = 3", "\nk = 3", "Line 14 has"),
        ("toml", "3 }", '3 }\nroute = "cyclic"', "'route'. It belongs to the whole model"),
        ("toml", '[[queue]]\nname = "data"', 'name = "data"', r"Line 9 .*its own \[\[queue"),
        ("toml", "[[queue]]", "[[Queue]]", "given twice, as 'Queue' and 'queue'"),
        ("toml", "#", "```toml\n#", "Line 1 has .```"),
        ("json", "{", "// mine\n{", "Line 1 has .// mine"),
        ("toml", "name =", '"a".' * 10**5 + "name =", "nested too deeply"),
        ("toml", "name =", "a." * 10**6 + "name =", "nested too deeply"),
        ("json", "0.3", "[" * 150 + "]" * 150, "at most 100 levels"),
        ("toml", "stages = 2", "stages = 501", "from 1 to 500"),
        ("toml", "[[queue]]", "[[queue]]\n" * 1001, "more than 1,000"),
        ("toml", "#", "#" * 2**24, "larger than 16 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_or_too_large_gets_its_cause_and_place(form, old, new, message, tmp_path):
    text = TEXTS["voice-and-data"]
    text = text if form == "toml" else json.dumps(tomllib.loads(text), indent=1)
    with pytest.raises(cp.ModelError, match=message):
        loaded(text.replace(old, new, 1), tmp_path, f"model.{form}")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_fuzz_raises_nothing_but_model_errors(seed, tmp_path):
    chance = random.Random(seed)
    own = cp.Model([cp.Queue(arrival_rate=0.1, service=cp.Erlang(2, 1), discipline=cp.BernoulliType(0.5).automaton())])
    texts = [
        *TEXTS.values(),
        *(json.dumps(cp.load_example(name).to_dict()) for name in TEXTS),
        json.dumps(own.to_dict()),
    ]
    files = [re.findall(r'"[^"]*"|[\w.-]+|\s+|.', text) for text in texts]
    odd = [
        "1e999",
        "-0",
        "nan",
        "NaN",
        "null",
        "true",
        "[]",
        "{}",
        "[[]]",
        '""',
        '"\\ud800"',
        "2020-01-01",
        "9" * 5000,
        "1e-400",
        "1e59",
        '"²"',
    ]
    words = [word for file in files for word in file if len(word) > 1]
    for _ in range(1500):
        file = list(chance.choice(files))
        for place in chance.sample([k for k, word in enumerate(file) if word.strip()], chance.choice([1, 1, 2])):
            file[place] = chance.choice(chance.choice([words, odd, odd, [""]]))
        content = bytearray("".join(file).encode(chance.choice(["utf-8"] * 9 + ["utf-16"])))
        if chance.random() < 0.1:
            content[chance.randrange(len(content))] = chance.randrange(256)
        try:
            model = loaded(bytes(content), tmp_path)
        except cp.ModelError:
            continue
        assert cp.model_from_dict(model.to_dict()) == model
