"""Templates and their files, through the grammar that parses decoded words."""

from pathlib import Path

import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.graph.phrases import PhraseGrammar
from spkadapt.text.sentence_files import read_templates

NUMBERS = "zero one two three four five six seven eight nine ten twenty thirty fifty hundred and a minus"
WORDS = f"{NUMBERS} turn on off the light lights red green please set to living room percent call mum mobile"
RHASSPY = """
; A comment
[Switch]
place = (living room):lounge | the light
turn (on | off){state} <place>{place} [please]

[Dim]
\\[please] set <Switch.place> to (0..100,10){level!int}
set $colours{colour}
"""
HOME_ASSISTANT = """
language: en
intents:
  HassTurnOn:
    data:
      - sentences:
          - "<turn> {state} [the ]{name}"
          - (please;lights red)
        slots:
          domain: light
  HassSet:
    data:
      - sentences: ["set light[s] to {level:brightness}[%| percent]", "set {1..3:step}"]
lists:
  state: {values: [on, off]}
  name:
    values:
      - lights
      - {in: "living room [light]", out: lounge}
  level:
    range: {from: 5, to: 105, step: 50}
expansion_rules:
  turn: (turn|set)
"""


@pytest.fixture
def understood(tmp_path, monkeypatch):
    """Takes a list of templates or a file, and gives a function that parses a sentence."""
    monkeypatch.chdir(tmp_path)
    lang = toy.lang(tmp_path, {word: ["a"] for word in [*WORDS.split(), "[noise]"]})

    def parser(source):
        grammar = PhraseGrammar(read_templates(source, lang.find_word), lang, None, "it")

        def parse(sentence):
            phrases = grammar.parse(lang.word_ids(sentence.split()))
            is_whole = sum(phrase.length for phrase in phrases) == len(sentence.split())
            return [(p.typed, p.intent, p.slots) for p in phrases] if is_whole else None

        return parse

    return parser


def test_alternatives_and_optional_parts(understood):
    parse = understood(["[Please] turn (on | off) the light[s]", "red | green"])
    assert parse("turn off the lights") == [("turn off the lights", None, {})]
    assert [typed for typed, *_ in parse("please turn on the light red")] == [
        "Please turn on the light",
        "red",
    ]
    assert parse("turn on off the light") is None and parse("please") is None


def test_a_list_without_syntax_means_what_it_did(understood):
    lines = ["Call Mum (mobile)", "1) lights: on; please", "[noise] set", "<s> red </s>"]
    parse = understood(lines)
    said = ["call mum mobile", "one lights on please", "[noise] set", "red"]
    assert [parse(sentence)[0][0] for sentence in said] == lines
    assert parse("set") is None


def test_ranges_give_numbers_however_they_are_said(understood):
    parse = understood(["set (-2..3 | 100..110 | 20..30,10){n} [percent]"])
    for said, value in {"minus two": -2, "zero": 0, "thirty": 30, "one hundred and five": 105}.items():
        assert parse(f"set {said}") == [(f"set {value}", None, {"n": value})]
    assert parse("set one hundred five")[0][2] == {"n": 105}
    assert parse("set four") is None and parse("set three zero") is None


def test_a_grammar_is_as_large_as_its_text_and_not_its_sentences(understood):
    parse = understood(["set " + " and ".join(f"(1..10){{n{place}}}" for place in range(12))])
    assert list(parse("set " + " and ".join(["two", "ten"] * 6))[0][2].values()) == [2, 10] * 6


def test_rhasspys_file(understood):
    Path("slots").mkdir()
    Path("slots/colours").write_text("red\n(green light):go\n")
    Path("sentences.ini").write_text(RHASSPY)
    parse = understood("sentences.ini")
    assert parse("turn on living room") == [
        ("turn on living room", "Switch", {"state": "on", "place": "lounge"})
    ]
    assert parse("turn off the light please")[0][2] == {"state": "off", "place": "the light"}
    assert parse("please set the light to fifty") == [("please set the light to 50", "Dim", {"level": 50})]
    assert [slots for *_, slots in parse("set green light set red")] == [{"colour": "go"}, {"colour": "red"}]


def test_home_assistants_file(understood):
    Path("home.yaml").write_text(HOME_ASSISTANT)
    parse = understood("home.yaml")
    slots = {"domain": "light", "state": "off", "name": "lounge"}
    assert parse("turn off the living room") == [("turn off the living room", "HassTurnOn", slots)]
    assert parse("lights red please") and parse("please lights red")
    assert parse("set lights to fifty five percent")[0][1:] == ("HassSet", {"brightness": 55})
    assert parse("set two")[0][2] == {"step": 2}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("turn (on | off", "'(' is never closed"),
        ("turn on | off)", "')' closes nothing"),
        ("turn [on)", "')' closes nothing"),
        ("turn (on | off){state", "'{' has no partner"),
        ("turn (on | off){}", "needs a name"),
        ("set {colour}", "no list 'colour'"),
        ("set <colour>", "no rule <colour>"),
        ("set (9..1)", "must rise"),
        ("set (0..999999)", "over 10001 numbers"),
        ("[" * 500, "too deeply"),
    ],
)
def test_a_syntax_error_names_its_line(understood, line, cause):
    Path("list.txt").write_text(f"# Mine\nlights on\n\n{line}\n")
    with pytest.raises(InputError, match=r"list\.txt, line 4: ") as error:
        understood("list.txt")
    assert cause in str(error.value)


def test_faults_of_rules_and_of_yaml_name_their_lines(understood):
    with pytest.raises(InputError, match="line 1: 'loop' is defined by itself"):
        understood(["loop = red [<loop>]", "set <loop>"])
    for old, new, cause in [
        ("(turn|set)", "(turn|set", "line 23: '\\('"),
        ("[on, off]", "[on, off", "line 15"),
    ]:
        Path("home.yaml").write_text(HOME_ASSISTANT.replace(old, new))
        with pytest.raises(InputError, match=cause):
            understood("home.yaml")
    Path("home.yaml").write_text("- lights on\n")
    with pytest.raises(InputError, match="not a sentence file"):
        understood("home.yaml")
