"""Checks the manual against the code: its C++ blocks, its links, and the reference.

Usage: python3 test/docs/docs_test.py [Manual | Checks]
"""

import re
import tempfile
import textwrap
import unittest
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from declarations import Declaration, public_declarations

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

    def is_cpp(self) -> bool:
        return self.language in {"cpp", "c++", "cxx", "cc", "hpp"}


class Page:
    """A Markdown file, as its fenced blocks and the numbered lines outside them."""

    def __init__(self, path: Path) -> None:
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


def is_reference(page: Page) -> bool:
    return page.path.parent.name == "reference"


# Every C++ block of a guide is an excerpt of a file that is compiled.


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
        if not is_reference(page)
        for block in page.blocks
        if block.is_cpp() and not any(is_excerpt(block.lines, source) for source in sources)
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


# The C++ blocks of the reference declare exactly what the headers do.


def in_headers(root: Path) -> list[Declaration]:
    """By namespace and not by folder, since a header in detail/ may declare a public type."""
    headers = sorted(root.glob("include/copool/**/*.hpp"))
    return [one for header in headers for one in public_declarations(read(header))]


def reference_blocks(root: Path) -> list[str]:
    blocks = [block for page in pages(root) if is_reference(page) for block in page.blocks]
    return ["\n".join(block.lines) for block in blocks if block.is_cpp()]


def wrong_declarations(root: Path) -> list[str]:
    real = in_headers(root)
    code = "\n".join(["namespace copool {", *reference_blocks(root), "}"])
    shown = public_declarations(code)
    faults = [f"the reference lacks {one}" for one in real if one not in shown]
    faults += [f"no header has {one}" for one in shown if one not in real]
    if faults:
        return faults

    def fields(declarations: list[Declaration], scope: tuple[str, ...]) -> list[Declaration]:
        return [one for one in declarations if one.ordered and one.scope == scope]

    return [
        f"the fields of {'::'.join(scope)} are not in the header's order"
        for scope in sorted({one.scope for one in real})
        if fields(real, scope) != fields(shown, scope)
    ]


def missing_errors(root: Path) -> list[str]:
    """A function that returns a Result has an "Errors:" line in the comment above its group."""
    return [
        f"the reference gives no errors for {function[1]}"
        for block in reference_blocks(root)
        for group in block.split("\n\n")
        if not re.search(r"(?m)^///.*\bErrors: \S", group)
        for function in re.finditer(r"(?m)^[\w:<]*Result(?:Of)?<.*> (\w+)\(", group)
    ]


class Manual(unittest.TestCase):
    def expect_none(self, faults: list[str]) -> None:
        if faults:
            self.fail("\n" + "\n".join(faults))

    def test_code_is_compiled(self) -> None:
        self.expect_none(stray_code(ROOT))

    def test_links_work(self) -> None:
        self.expect_none(broken_links(ROOT))

    def test_the_reference_matches_the_headers(self) -> None:
        self.expect_none(wrong_declarations(ROOT))

    def test_each_operation_lists_its_errors(self) -> None:
        self.expect_none(missing_errors(ROOT))

    def test_the_version_is_the_projects(self) -> None:
        version = re.findall(r"project\(copool VERSION (\S+)", read(ROOT / "CMakeLists.txt"))
        text = "".join(read(page.path) for page in pages(ROOT))
        self.assertEqual(set(re.findall(r"\bcopool/(\d[\d.]*\d)", text)), set(version))

    def test_the_scan_understands_the_headers(self) -> None:
        some = {
            "`Duration busy_timeout = std::chrono::seconds(5)` in copool::DbPoolOptions",
            "`asio::awaitable<Result<void>> open() const` in copool::PgPool",
            "`Unique` in copool::DbError::Cause",
            "`bool tune_sqlite() noexcept` in copool",
        }
        self.assertLessEqual(some, set(map(str, in_headers(ROOT))))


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
            ```cpp
            enum class Mode : int { Fast };
            struct Options {
              int size = 1'000;
              bool strict{};
            };
            template <class T = int>
            class Pool {
             public:
              Pool();

              /// Errors: Timeout.
              Result<T> get(Options options = {}) const;

              Callback<T&> hook = nullptr;
            };
            ```
            """,
        "include/copool/pool.hpp": """
            namespace copool {
            namespace detail { struct Hidden { int inner; }; }
            class Elsewhere;
            enum class Mode : int { Fast };
            struct Options { int size = 1'000; bool strict{}; };
            template <class T = int>
            class [[nodiscard]] Pool {
              using Secret = int;
             public:
              Pool() : secret_(0) {}
              ~Pool();
              Result<T> get(Options options = {}) const { return helper("}"); }
              detail::Callback<T&> hook = nullptr;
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
            checks = [stray_code, broken_links, wrong_declarations, missing_errors]
            return [fault for check in checks for fault in check(root)]

    def test_a_sound_project_passes(self) -> None:
        self.assertEqual(self.faults(), [])

    def test_stray_code_fails(self) -> None:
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

    def test_a_broken_link_fails(self) -> None:
        for change, fault in [
            (("README.md", "guide.md", "gone.md"), "docs/gone.md#the-run-call: there is no such f"),
            (("README.md", "#title", "#tilte"), "#tilte: there is no such heading"),
            (("docs/guide.md", "call", "verb"), "#the-run-call: there is no such heading"),
        ]:
            with self.subTest(change):
                (found,) = self.faults(*change)
                self.assertIn(fault, found)

    def test_a_missing_declaration_fails(self) -> None:
        for old, new, name in [
            ("Fast", "Fast, Slow = 2", "Slow"),
            ("int size", "std::string name = {}; int size", "name"),
            ("~Pool();", "template <class F> auto put(F f) -> int;", "put"),
            ("~Pool();", "Result<T> get(int count) const;", "count"),  # an overload
            ("~Pool();", "T& operator*() const;", "operator"),
            ("~Pool();", "using Size = int;", "Size"),
            ("class Elsewhere;", "struct Extra {};", "Extra"),
            ("class Elsewhere;", "template <class T> struct Traits;", "Traits"),
            ("class Elsewhere;", "constexpr int room(int n) { return n; }", "room"),
            ("class Elsewhere;", "inline constexpr int most = max();", "most"),
            ("class Elsewhere;", "template <class T> concept Fit = requires { T(); };", "Fit"),
            ("class Elsewhere;", "namespace detail::statement_makers { int run(); }", "run"),
        ]:
            with self.subTest(name):
                (found,) = self.faults("include/copool/pool.hpp", old, new)
                self.assertRegex(found, f"^the reference lacks .*{name}")

    def test_a_changed_declaration_fails(self) -> None:
        for old, new in [
            ("1'000", "2'000"),
            ("int size", "long size"),
            ("Options options = {}", "Options options"),
            ("{}) const", "{})"),
            ("Result<T> get", "Result<int> get"),
            ("= nullptr", "= {}"),
        ]:
            with self.subTest(new):
                lacking, stale = self.faults("include/copool/pool.hpp", old, new)
                self.assertIn("the reference lacks", lacking)
                self.assertIn("no header has", stale)

    def test_fields_out_of_order_fail(self) -> None:
        old, new = "int size = 1'000; bool strict{};", "bool strict{}; int size = 1'000;"
        expected = "the fields of copool::Options are not in the header's order"
        self.assertEqual(self.faults("include/copool/pool.hpp", old, new), [expected])

    def test_an_operation_without_its_errors_fails(self) -> None:
        found = self.faults("docs/reference/all.md", "Errors: Timeout.", "Takes one.")
        self.assertEqual(found, ["the reference gives no errors for get"])


if __name__ == "__main__":
    unittest.main()
