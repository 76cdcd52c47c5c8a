"""Finds the public declarations in C++ text, in a form in which two texts can be compared.

It understands as much C++ as copool's headers use. Comments, attributes, `inline`, function bodies
and the qualifier `detail::` are dropped, so that the reference can leave them out.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

IGNORED = r"//.*|/\*[\s\S]*?\*/|^ *#.*|\[\[[\s\S]*?\]\]"
LITERAL = r""""(?:\\.|[^"\\])*"|\d[\w']*|'\\?.'"""
OPERATOR = r"operator(?:\(\)|\[\]|[-+*/<>=!&|]+)"
TOKEN = re.compile(rf"{IGNORED}|({LITERAL}|{OPERATOR}|\w+|::|->|\S)", re.MULTILINE)
CLOSING = {"(": ")", "{": "}"}

# `using namespace` makes these members of copool.
EXPORTED = ("copool", "detail", "statement_makers")


@dataclass(frozen=True)
class Declaration:
    scope: tuple[str, ...]
    tokens: tuple[str, ...]
    # Designated initialisers must follow the order of a struct's fields.
    ordered: bool

    def __str__(self) -> str:
        text = re.sub(r" ?(::|[<(]) ?| (?=[>),&*])", r"\1", " ".join(self.tokens))
        return f"`{text}` in {'::'.join(self.scope)}"


def group(tokens: Iterator[str], opening: str) -> list[str]:
    """From `opening`, which has been read, to the bracket that closes it."""
    found, depth = [opening], 1
    while depth:
        found.append(next(tokens))
        depth += (found[-1] == opening) - (found[-1] == CLOSING[opening])
    return found


def outline(head: list[str]) -> str:
    """`head` without template arguments, and with nothing between parentheses."""
    text, count = " ".join(re.sub(r"[<>=()]", "_", t) if len(t) > 1 else t for t in head), 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "@", text)
    count = 1
    while count:
        text, count = re.subn(r" <[^<>]*>", "", text)
    return text.replace("@", "()").removeprefix("template ")


def is_function(head: list[str]) -> bool:
    return "()" in outline(head).partition("=")[0]


def is_listed(head: list[str], owner: str) -> bool:
    """False for what a user never writes, and for copying, moving and destroying."""
    text = " ".join(head)
    unlisted = (
        r"^(friend|static_assert|using namespace|~)|operator=(?!=)"
        rf"|^{owner} \( (const )?{owner} &|^explicit {owner} \([^,]*\bdetail ::"
    )
    return bool(head) and not re.search(unlisted, text)


def signature(head: list[str]) -> tuple[str, ...]:
    text = "\n".join(head)
    text = re.sub(r"\b(detail\n::|inline)\n", "", text)
    # A constructor's initialisers, and a constant that a lambda computes.
    text = re.sub(r"(?s)(?:(?<=\))|(?<=noexcept))\n:\n.*|\n=\n\[\n.*", "", text)
    return tuple(text.split("\n"))


def scan(tokens: Iterator[str], scope: tuple[str, ...], kind: str) -> Iterator[Declaration]:
    """What is declared, and not private, up to the closing brace of `scope`."""
    public = kind != "class"
    ends = {";", "}", ","} if kind == "enum" else {";", "}"}
    head: list[str] = []

    def listed() -> list[Declaration]:
        if not public or not is_listed(head, scope[-1] if scope else ""):
            return []
        return [Declaration(scope, signature(head), kind == "struct" and not is_function(head))]

    for token in tokens:
        if token == ":" and head in (["public"], ["protected"], ["private"]):
            public, head = head == ["public"], []
        elif token in ends:
            is_forward = len(head) == 2 and head[0] in {"class", "struct"}
            yield from [] if is_forward else listed()
            if token == "}":
                return
            head = []
        elif token == "{" and (
            opened := re.match(
                r"(namespace|class|struct|enum)(?: class)? ((?:\w+ :: )*\w+)", outline(head)
            )
        ):
            members = list(scan(tokens, (*scope, *opened[2].split(" :: ")), opened[1]))
            yield from listed() if opened[1] != "namespace" else []
            yield from members if public else []
            head = []
        elif token == "{" and is_function(head):
            group(tokens, token)
            yield from listed()
            head = []
        else:
            head += group(tokens, token) if token in CLOSING else [token]


def public_declarations(text: str) -> list[Declaration]:
    """Those of namespace copool, in order."""
    tokens = (token for token in TOKEN.findall(text) if token)
    found = []
    for one in scan(tokens, (), "namespace"):
        if one.scope == EXPORTED:
            found.append(Declaration(("copool",), one.tokens, one.ordered))
        elif one.scope[:1] == ("copool",) and "detail" not in one.scope:
            found.append(one)
    return found
