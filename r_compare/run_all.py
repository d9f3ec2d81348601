"""Run every script of a folder, each in its own process: `run_all FOLDER [OPTIONS]`."""

import subprocess
import sys
from pathlib import Path


def main() -> int:
    folder, options = sys.argv[1], sys.argv[2:]
    failed = []
    for script in sorted((Path(__file__).parent / folder).glob("[!_]*.py")):
        module = f"r_compare.{folder}.{script.stem}"
        print(f"\n== {module}", flush=True)
        if subprocess.run([sys.executable, "-m", module, *options], check=False).returncode:
            failed.append(module)
    if failed:
        print(f"\nThese did not finish, and their figures are unchanged: {', '.join(failed)}")
    return len(failed)


if __name__ == "__main__":
    sys.exit(main())
