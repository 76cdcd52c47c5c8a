"""Checks the manual against the code: its C++ blocks, its links, and the reference's coverage.

Usage: python3 test/docs/docs_test.py [Manual | Checks]
"""

import re
import tempfile
import textwrap
import unittest
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

ROOT = Path(__file__).resolve().parents[2]
CODE_SPAN = re.compile(r"`[^`]+`")
HEADING = re.compile(r"(#{1,6}) +(.*)")


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@dataclass
class Block:
    number: int
    language: str
    lines: list[str] = field(default_factory=list)


class Page:
    """A Markdown file, as its fenced blocks and the numbered lines outside them."""

    def __init__(self, path: Path):
        self.path = path
        self.blocks: list[Block] = []
        self.prose: list[tuple[int, str]] = []
        fence = None
        for number, line in enumerate(read(path).splitlines(), 1):
            text = line.strip()
            if fence and text.startswith(fence):
                fence = None
            elif fence:
                self.blocks[-1].lines.append(text)
            elif opening := re.match(r"(`{3,}|~{3,}) *(\S*)", text):
                fence = opening[1]
                self.blocks.append(Block(number, opening[2].lower()))
            else:
                self.prose.append((number, line))

    def anchors(self) -> set[str]:
        """As GitHub makes them from the headings."""
        seen: Counter[str] = Counter()
        anchors = set()
        for _, line in self.prose:
            if heading := HEADING.match(line):
                title = re.sub(r"\]\([^)]*\)", "", heading[2]).strip().lower()
                slug = re.sub(r"[^\w -]", "", title).replace(" ", "-")
                anchors.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
                seen[slug] += 1
        return anchors


def pages(root: Path) -> list[Page]:
    return [Page(path) for path in [root / "README.md", *sorted(root.glob("docs/**/*.md"))]]


# Every C++ block is an excerpt of a file that is compiled.


def compiled_files(root: Path) -> list[Path]:
    """The library's headers, the examples that CMake names, and the headers that those include."""
    examples = []
    for source in root.glob("docs/examples/**/*.cpp"):
        build = source.with_name("CMakeLists.txt")
        commands = re.sub(r"#.*", "", read(build)) if build.exists() else ""
        if re.search(rf"copool_example\({source.stem}[ )]|\b{source.stem}\.cpp\b", commands):
            examples.append(source)
    for file in examples:  # the list grows as headers are found
        for name in re.findall(r'#include "(.+)"', read(file)):
            if (header := file.parent / name).exists() and header not in examples:
                examples.append(header)
    return [*examples, *root.glob("include/**/*.hpp")]


def is_excerpt(block: list[str], source: str) -> bool:
    """`source` has no indentation, and a line break at each end."""
    position = 0
    for part in re.split(r"(?m)^// \.\.\.$", "\n".join(block)):
        if run := part.strip("\n"):
            position = source.find(f"\n{run}\n", position)
            if position < 0:
                return False
            position += len(run) + 1
    return True


def stray_code(root: Path) -> list[str]:
    sources = [
        "\n".join(["", *map(str.strip, read(file).splitlines()), ""])
        for file in compiled_files(root)
    ]
    return [
        f"{page.path.relative_to(root)}:{block.number}: not an excerpt of a compiled file"
        for page in pages(root)
        for block in page.blocks
        if block.language in {"cpp", "c++", "cxx", "cc", "hpp"}
        and not any(is_excerpt(block.lines, source) for source in sources)
    ]


# Every relative link leads somewhere.


def link_fault(page: Page, link: str) -> str | None:
    name, _, anchor = unquote(link).partition("#")
    target = page.path.parent / name if name else page.path
    if not target.exists():
        return "there is no such file"
    if anchor and target.suffix == ".md" and anchor not in Page(target).anchors():
        return "there is no such heading"
    return None


def broken_links(root: Path) -> list[str]:
    faults = []
    for page in pages(root):
        for number, line in page.prose:
            for link in re.findall(r"(?:\]\(|^\[[^]]+\]: *)([^\s)]+)", CODE_SPAN.sub("", line)):
                if not re.match(r"[a-z]+:", link) and (fault := link_fault(page, link)):
                    faults.append(f"{page.path.relative_to(root)}:{number}: {link}: {fault}")
    return faults


# Every public name is in the reference.

NOT_CODE = re.compile(r"""//.*|/\*[\s\S]*?\*/|"(?:\\.|[^"\\])*"|(?<!\w)'\\?.'|^ *#.*""", re.M)
OPERATOR = r"operator(?: bool|\(\)|\[\]|[-+*/<>=!&|]+)"
NAME = re.compile(rf"{OPERATOR}|\w+")


def without_nested(pattern: str, text: str) -> str:
    count = 1
    while count:
        text, count = re.subn(pattern, " ", text)
    return text


def skip_group(tokens: Iterator[str], opening: str, closing: str) -> None:
    depth = 1
    while depth:
        token = next(tokens)
        depth += (token == opening) - (token == closing)


def declared_name(head: str) -> str | None:
    """What a declaration declares. `head` has nothing between its parentheses."""
    if re.search(r"\b(friend|static_assert)\b|~|^\s*,|^\s*(class|struct) \w+$", head):
        return None
    if operator := re.search(OPERATOR, head):
        return None if operator[0] == "operator=" else operator[0]
    head = without_nested(r"<[^<>]*>", head)
    name = re.search(r"(\w+)\s*(\(|=|$)", head)
    return name[1] if name else None


def scan(tokens: Iterator[str], scope: tuple[str, ...], public: bool) -> Iterator[tuple[str, ...]]:
    """The qualified names that are declared, and not private, up to the scope's closing brace."""
    head = ""
    for token in tokens:
        if token == "}":
            return
        if token == "(":
            skip_group(tokens, "(", ")")
            head += "()"
            continue
        if token not in {"{", ";"}:
            head += token
            continue

        *before, head = re.split(r"\b(public|protected|private):(?!:)", head)
        public = before[-1] == "public" if before else public
        head = re.sub(r"\[\[.*?\]\]", "", head).strip()
        opened = re.match(
            r"(?:template\s+)?(namespace|class|struct|enum(?: class)?)\s+(\w+(?:::\w+)*)",
            without_nested(r"<[^<>]*>", head),
        )
        if token == "{" and opened and public:
            kind, inner = opened[1], (*scope, *opened[2].split("::"))
            if kind != "namespace":
                yield inner
            if kind.startswith("enum"):
                body = "".join(iter(tokens.__next__, "}"))
                yield from ((*inner, name) for name in re.findall(r"(?:^|,)\s*(\w+)", body))
            else:
                yield from scan(tokens, inner, public=kind != "class")
        else:
            name = declared_name(head)
            if public and name and name not in scope[-1:]:
                yield (*scope, name)
            if token == "{":
                skip_group(tokens, "{", "}")
        head = ""


def public_names(root: Path) -> set[tuple[str, ...]]:
    """By namespace and not by folder, since a header in detail/ may declare a public type."""
    names = set()
    for header in root.glob("include/copool/**/*.hpp"):
        tokens = iter(re.split(r"([{}();])", NOT_CODE.sub(" ", read(header))))
        for name in scan(tokens, (), public=True):
            if name[0] == "copool" and "detail" not in name:
                names.add(name[1:])
    return names


def documented_names(root: Path) -> set[tuple[str, ...]]:
    """Each name in a heading or a code span, alone and paired with each type that may own it.

    An owner is named in a heading above it or on its own line, so that the `name` of one options
    struct does not pass for that of another.
    """
    found: set[tuple[str, ...]] = set()
    for path in root.glob("docs/reference/*.md"):
        titles: dict[int, list[str]] = {}
        for _, line in Page(path).prose:
            if heading := HEADING.match(line):
                names = NAME.findall(heading[2])
                level = len(heading[1])
                titles = {above: titles[above] for above in titles if above < level}
                titles[level] = names
            else:
                names = NAME.findall(" ".join(CODE_SPAN.findall(line)))
            owners = set(names).union(*titles.values())
            found.update((name,) for name in names)
            found.update((owner, name) for owner in owners for name in names)
    return found


def missing_names(root: Path) -> list[str]:
    documented = documented_names(root)
    return [
        f"{'::'.join(name)} is not in docs/reference"
        for name in sorted(public_names(root))
        if (name if len(name) == 1 else (name[0], name[-1])) not in documented
    ]


class Manual(unittest.TestCase):
    def expect_none(self, faults: list[str]):
        if faults:
            self.fail("\n" + "\n".join(faults))

    def test_code_is_compiled(self):
        self.expect_none(stray_code(ROOT))

    def test_links_work(self):
        self.expect_none(broken_links(ROOT))

    def test_reference_is_complete(self):
        self.expect_none(missing_names(ROOT))

    def test_the_version_is_the_projects(self):
        version = re.findall(r"project\(copool VERSION (\S+)", read(ROOT / "CMakeLists.txt"))
        text = "".join(read(page.path) for page in pages(ROOT))
        self.assertEqual(set(re.findall(r"\bcopool/(\d[\d.]*\d)", text)), set(version))

    def test_the_scan_understands_the_headers(self):
        names = {"::".join(name) for name in public_names(ROOT)}
        some = {"DbPool::try_read", "DbError::Kind::Other", "Hooks::on_create", "ReadCacheOptions"}
        self.assertLessEqual(some, names)


class Checks(unittest.TestCase):
    """Each check passes on a tiny project, and fails when that is spoilt."""

    FILES = {
        "README.md": """
            # Title
            [Guide](docs/guide.md#the-run-call), [top](#title), [away](https://example.org/x#y)
            and `[code](not-a-link)`.
            """,
        "docs/guide.md": """
            ## The `run` call
            ```cpp
            one();
            two();
            // ...
            four();
            ```
            """,
        "docs/examples/CMakeLists.txt": "copool_example(steps)",
        "docs/examples/steps.cpp": """
            int main() {
              one();
              two();
              three();
              four();
            }
            """,
        "docs/reference/all.md": """
            ## Options
            `size`
            ## Pool
            `get()`, `name`
            ## Others
            `Mode` is `Fast`.
            """,
        "include/copool/pool.hpp": """
            namespace copool {
            namespace detail { struct Hidden { int inner; }; }
            class Elsewhere;
            enum class Mode : int { Fast };
            struct Options { int size = 1'000; };
            template <class T = int>
            class [[nodiscard]] Pool {
              using Secret = int;
             public:
              Pool() : secret_(0) {}
              ~Pool();
              std::vector<T> get(Options options = {}) const { return helper("}"); }
              std::function<void(T&)> name{};
             private:
              int secret_;
            };
            }  // namespace copool
            """,
    }

    def faults(self, file: str = "README.md", old: str = "", new: str = "") -> list[str]:
        self.assertIn(old, self.FILES[file])
        with tempfile.TemporaryDirectory() as folder:
            root = Path(folder)
            for name, text in self.FILES.items():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                text = text.replace(old, new, 1) if name == file else text
                (root / name).write_text(textwrap.dedent(text), encoding="utf-8")
            return stray_code(root) + broken_links(root) + missing_names(root)

    def test_a_sound_project_passes(self):
        self.assertEqual(self.faults(), [])

    def test_stray_code_fails(self):
        for change in [
            ("docs/guide.md", "two();", "too();"),
            ("docs/guide.md", "two();", "three();"),  # not contiguous
            ("docs/guide.md", "four();", "one();"),  # out of order
            ("docs/guide.md", "one();", "ne();"),  # part of a line
            ("docs/examples/steps.cpp", "four();", "five();"),
            ("docs/examples/CMakeLists.txt", "copool_example", "# copool_example"),
        ]:
            with self.subTest(change):
                expected = "docs/guide.md:3: not an excerpt of a compiled file"
                self.assertEqual(self.faults(*change), [expected])

    def test_a_broken_link_fails(self):
        for change, fault in [
            (("README.md", "guide.md", "gone.md"), "docs/gone.md#the-run-call: there is no such f"),
            (("README.md", "#title", "#tilte"), "#tilte: there is no such heading"),
            (("docs/guide.md", "call", "verb"), "#the-run-call: there is no such heading"),
        ]:
            with self.subTest(change):
                (found,) = self.faults(*change)
                self.assertIn(fault, found)

    def test_a_missing_name_fails(self):
        for old, new, name in [
            ("Fast", "Fast, Slow = 2", "Mode::Slow"),
            ("int size", "std::string name = {}; int size", "Options::name"),  # only Pool's is in
            ("~Pool();", "template <class F> auto put(F f) -> int;", "Pool::put"),
            ("~Pool();", "T& operator*() const;", "Pool::operator*"),
            ("~Pool();", "using Size = int;", "Pool::Size"),
            ("class Elsewhere;", "struct Extra {};", "Extra"),
            ("class Elsewhere;", "template <class T> struct Traits;", "Traits"),
            ("class Elsewhere;", "constexpr int room(int n) { return n; }", "room"),
            ("class Elsewhere;", "inline constexpr int most = max();", "most"),
            ("class Elsewhere;", "template <class T> concept Fit = requires { T(); };", "Fit"),
        ]:
            with self.subTest(name):
                found = self.faults("include/copool/pool.hpp", old, new)
                self.assertEqual(found, [f"{name} is not in docs/reference"])


if __name__ == "__main__":
    unittest.main()
