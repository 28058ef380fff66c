"""Coverage-guided fuzzing: python -m tests.fuzz TARGET [libFuzzer's options and corpus]"""

import sys

import atheris

with atheris.instrument_imports(include=["gossipd"]):
    from tests.fuzz.targets import TARGETS

if not sys.argv[1:] or sys.argv[1] not in TARGETS:
    sys.exit(f"name a target: {', '.join(TARGETS)}")
atheris.Setup([sys.argv[0], "-max_len=600", "-timeout=30", *sys.argv[2:]], TARGETS[sys.argv[1]])
atheris.Fuzz()
