"""What the name of a column says about it. A name that is not sure to mean a role has none."""

import re

UNKNOWN, INDEX, SPREAD = "", "index", "spread"  # a spread is the error unless another column is

_SIDE = r"(?:x|bin|edge|t|tau|r|e|pt)?(?:{})(?:edge|bin|x)?"
_MEANINGS = {
    "x": "x|t|tau|τ|time|position|coord1?|(?:x|bin)?(?:cent(?:er|re)s?|mid(?:point|dle)?)",
    "lower": _SIDE.format("lower|low|lo|left|min|from|start|begin"),
    "upper": _SIDE.format("upper|up|hi|high|right|max|to|end|stop"),
    "value": "values?|val|v|y|f|g|fx|gtau|mean|average|avg|weights?|w|signs?|density|pdf",
    "integral": "integrals?|sumw",
    "counts": "counts?|entries|nentries|ncount|hits",
    "variance": "var|variance|sumw2",
    SPREAD: "std|stdev|stddev|sd|standarddeviation|sigma|σ",
    INDEX: "|index|idx|i|row|bin|id|chunk|unnamed0|steps?|timestep|frame|iter|iteration|sweep",
}
_ERROR = r"std(?:dev)?err(?:or)?|standarderror|errorbars?|err(?:ors?)?|uncertaint(?:y|ies)|unc|sem"
_STEMMED = re.compile(
    rf"(?:(?P<before>.*?)_?(?:{_ERROR}|_se|_sigma|_std)|(?:{_ERROR}|sigma_|std_|delta|δ)_?(?P<after>.*))"
)
_TIMES = re.compile(r"t|time|steps?|timestep|frame|iter|iteration|sweep|index|idx|i|row|unnamed0|")


def plain(name: str) -> str:
    """In lower case, without units, arguments and punctuation."""
    return re.sub(r"[\W_]", "", _bare(name))


def _bare(name: str) -> str:
    return re.sub(r"\([^)]*\)|\[[^\]]*\]", "", name.lower()).strip()


def meaning(name: str, before: str = "") -> str:
    """A role, INDEX, SPREAD or UNKNOWN. `before` is the name of the column to its left."""
    word, lower = plain(name), name.lower()
    if re.search(r"/\s*d\w", lower):  # as in dσ/dx
        return "value" if not re.search(_ERROR, lower) else "error"
    is_percent = re.search(r"%|percent|pct", lower)
    is_relative = re.search(r"(?<![a-z])rel|/", _bare(name)) or re.search(r"[(\[]rel", lower)
    word = (
        re.sub(r"percent(age)?|pct|^rel(ative)?|rel(ative)?$", "", word)
        if is_percent or is_relative
        else word
    )
    found = next((role for role, names in _MEANINGS.items() if re.fullmatch(names, word)), UNKNOWN)
    if re.fullmatch(rf"(?:{_ERROR}|sigma|σ|std)(?:\^?2|²|\*\*2|_?sq(?:uared?)?)", _bare(name)):
        return "variance" if re.search(r"\^|²|\*|sq", lower) else UNKNOWN
    if found == UNKNOWN and _is_error(word if is_percent or is_relative else _bare(name), before):
        found = "error"
    if found in ("error", SPREAD) and (is_percent or is_relative):
        return "percent_error" if is_percent else "relative_error"
    return UNKNOWN if (is_percent or is_relative) else found


def _is_error(name: str, before: str) -> bool:
    """Alone, or named after the column before it, as G_err and dG are."""
    if re.fullmatch(
        rf"(?:stat|y|mc|jack(?:knife)?|abs)?(?:{_ERROR}|se)(?:stat)?|d[yfg]", plain(name)
    ):
        return True
    match = _STEMMED.fullmatch(re.sub(r"[\s.-]+", "_", name))
    stem = (match["before"] or match["after"] or "") if match else name[1:] * name.startswith("d")
    return bool(stem) and plain(stem) in (
        plain(before),
        re.sub("mean|avg|average", "", plain(before)),
    )


def counts_steps(name: str) -> bool:
    """Whether it is a time or an index, which makes the other columns a series."""
    return _TIMES.fullmatch(plain(name)) is not None


def is_centre(name: str) -> bool:
    return re.search("cent|mid|coord", plain(name)) is not None


def is_chain(name: str) -> bool:
    return re.fullmatch("(chain|walker)(s|id|no|number|index)?", plain(name)) is not None


def is_log_weight(name: str) -> bool:
    return re.fullmatch("(log|ln)(w|wt|weights?)", plain(name)) is not None


def is_bias(name: str) -> bool:
    """As PLUMED calls them."""
    return re.fullmatch(r".*\.r?bias", name, re.I) is not None
