"""Checks that includes run one way: each folder may include only itself and the layers below it."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# Each folder of src, and the folders directly below it.
BELOW: dict[str, list[str]] = {
    "core": [],
    "core/values": ["core"],
    "core/thread": ["core"],
    "core/stats": ["core"],
    "core/async": ["core/thread", "core/stats"],
    "migrations": ["core/values"],
    "observe": ["core/async"],
    "pool": ["core/async"],
    "stream": ["pool"],
    "sqlite/schedule": ["core"],
    "sqlite/files": ["core/thread"],
    "sqlite/connection": ["sqlite/files", "core/values", "core/stats"],
    "sqlite/storage": ["sqlite/connection", "sqlite/schedule", "migrations"],
    "sqlite/lifecycle": ["sqlite/storage"],
    "sqlite/run": ["sqlite/lifecycle", "stream"],
    "sqlite": ["sqlite/run"],
    "snapshot": ["sqlite"],
    "postgres/connection": ["core/values", "core/stats"],
    "postgres/listen": ["postgres/connection", "core/async"],
    "postgres": ["postgres/listen", "stream", "migrations"],
}


def reachable(folder: str) -> set[str]:
    return {folder}.union(*map(reachable, BELOW[folder]))


def part_of(folder: str) -> str:
    return folder.split("/")[0]


def faults_in(file: Path, folder: str) -> list[str]:
    if folder not in BELOW:
        return [f"its folder {folder} is not among the layers in {Path(__file__).name}"]
    allowed = reachable(folder)
    text = file.read_text(encoding="utf-8")
    faults = []
    for included in re.findall(r'^#include "(.+)/[^/]+"', text, re.MULTILINE):
        if included not in allowed or not file.is_relative_to(ROOT / "src"):
            faults.append(f"{folder} must not include src/{included}")
    # The public headers are divided only into parts.
    parts = {part_of(one) for one in allowed | reachable(part_of(folder))}
    for part in re.findall(r"^#include <copool/(\w+)/", text, re.MULTILINE):
        if part not in parts:
            faults.append(f"{folder} must not include copool/{part}")
    return faults


def main() -> int:
    source, public = ROOT / "src", ROOT / "include/copool"
    files = [(file, file.parent.relative_to(source).as_posix()) for file in source.rglob("*.?pp")]
    files += [(file, file.relative_to(public).parts[0]) for file in public.glob("*/**/*.hpp")]
    faults = [
        f"{file.relative_to(ROOT)}: {fault}"
        for file, folder in sorted(files)
        for fault in faults_in(file, "core/values" if folder == "values" else folder)
    ]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
