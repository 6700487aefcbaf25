"""Languages: their codes, and the words for signs and dates that num2words does not give."""

import re
from dataclasses import dataclass, field

ENGLISH = "en"
_NAMES = """am amharic, ar arabic, az azerbaijani, ba bashkir, be belarusian, bg bulgarian, bn bengali,
ca catalan, cs czech, cv chuvash, cy welsh, da danish, de german, el greek, en english, eo esperanto,
es spanish, et estonian, eu basque, fa persian farsi, fi finnish, fr french, ga irish, ha hausa, he hebrew,
hi hindi, hr croatian, hu hungarian, hy armenian, id indonesian, is icelandic, it italian, ja japanese,
ka georgian, kk kazakh, kn kannada, ko korean, ky kyrgyz, lt lithuanian, lv latvian, mk macedonian,
mt maltese, nl dutch, no norwegian, pa punjabi, pl polish, pt portuguese, ro romanian, ru russian, sk slovak,
sl slovenian, sr serbian serbocroatian, sv swedish, sw swahili, ta tamil, te telugu, tg tajik, th thai,
tr turkish, tt tatar, ug uyghur, uk ukrainian, ur urdu, uz uzbek, vi vietnamese, yue cantonese,
zh chinese mandarin"""
_CODES = {name: names.split()[0] for names in _NAMES.split(",") for name in names.split()}
_CODE = re.compile(r"([a-z]{2,3})(?:[-_]([a-z]{2}))?")
_REGIONS = ("fr_BE", "fr_CH", "pt_BR")  # Their numbers have other words.


def language_code(name: str) -> str:
    """The ISO 639 code for a code, an English name or a model's name such as `french_mfa`; empty if none."""
    name = name.strip().lower()
    if match := _CODE.fullmatch(name):
        regional = f"{match[1]}_{(match[2] or '').upper()}"
        return regional if regional in _REGIONS else match[1]
    first = re.split(r"[\W_]", name)[0]
    return _CODES.get(first, "") if len(first) > 3 else ""


@dataclass(frozen=True)
class Wording:
    """A language's words around numbers. A bar parts alternatives, of which the likeliest is first.

    `forms` has those of a number's last word for other genders and cases.
    """

    signs: dict[str, str] = field(default_factory=dict)
    months: str = ""
    date: str = "{day} {month} {year}"
    time: str = "{hour} {minute}"
    point: str = ""
    forms: dict[str, str] = field(default_factory=dict)


def _signs(words: str) -> dict[str, str]:
    return dict(zip("%&+@=-$\u20ac\u00a3", words.split(", "), strict=True))


_WORDINGS = {
    ENGLISH: Wording(
        _signs("percent|per cent, and, plus, at, equals, minus|negative, dollars, euros, pounds"),
        "january february march april may june july august september october november december",
    ),
    "fr": Wording(
        _signs("pour cent, et, plus, arobase, égale, moins, dollars, euros, livres"),
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        time="{hour} heures {minute}",
        point="virgule|point",
        forms={"un": "une", "premier": "première", "deuxième": "second|seconde"},
    ),
    "de": Wording(
        _signs("prozent, und, plus, at, gleich, minus, dollar, euro, pfund"),
        "januar februar märz april mai juni juli august september oktober november dezember",
        time="{hour} uhr {minute}",
        point="komma|punkt",
        forms={"eins": "ein|eine|einen", "zwei": "zwo"},
    ),
    "es": Wording(
        _signs("por ciento, y, más, arroba, igual, menos, dólares, euros, libras"),
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "{day} de {month} de {year}",
        "{hour} {minute}|{hour} y {minute}",
        "coma|punto",
        {"uno": "un|una", "veintiuno": "veintiún|veintiuna", "primero": "primer|primera"},
    ),
    "it": Wording(
        _signs("per cento, e, più, chiocciola, uguale, meno, dollari, euro, sterline"),
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        time="{hour} e {minute}|{hour} {minute}",
        point="virgola|punto",
        forms={"uno": "un|una", "primo": "prima"},
    ),
    "pt": Wording(
        _signs("por cento, e, mais, arroba, igual, menos, dólares, euros, libras"),
        "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
        "{day} de {month} de {year}",
        "{hour} e {minute}|{hour} horas {minute}",
        "vírgula|ponto",
        {"um": "uma", "dois": "duas", "primeiro": "primeira"},
    ),
    "nl": Wording(
        _signs("procent, en, plus, apenstaartje, is, min, dollar, euro, pond"),
        "januari februari maart april mei juni juli augustus september oktober november december",
        time="{hour} uur {minute}",
        point="komma|punt",
        forms={"één": "een"},
    ),
}


def wording_of(language: str) -> Wording:
    """A language's wording, which may be empty. With no language it is that of English."""
    return _WORDINGS.get(language.partition("_")[0] or ENGLISH, Wording())
