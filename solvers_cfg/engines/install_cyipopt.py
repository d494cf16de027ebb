"""Building the official cyipopt, which has no wheels, against an IPOPT that is already here."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from stlemq_model.core.errors import InputError


def install_cyipopt() -> int:
    """Install cyipopt into this environment, and return pip's exit status.

    It uses the system's IPOPT if pkg-config knows one, and otherwise the one in CasADi's wheel.
    """
    import casadi

    if missing := [tool for tool in ("cc", "pkg-config") if not shutil.which(tool)]:
        raise InputError(
            f"cyipopt is built from source, and {' and '.join(missing)} cannot be found; "
            "on Debian or Ubuntu: apt-get install build-essential pkg-config"
        )
    environment = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        if subprocess.run(["pkg-config", "--exists", "ipopt"], check=False).returncode:
            # CasADi ships an ipopt.pc, but its prefix is that of the machine that built the wheel.
            home = Path(casadi.__file__).parent
            Path(folder, "ipopt.pc").write_text(
                "Name: Ipopt\nDescription: IPOPT from CasADi\nVersion: 3.14\n"
                "Cflags: -I.\nLibs: -L. -lipopt\n"
            )
            environment["PKG_CONFIG_PATH"] = folder
            # cyipopt splits pkg-config's answer at every space, so the paths go by another way.
            for name, flags in (
                ("CPPFLAGS", [f"-I{home / 'include' / 'coin-or'}"]),
                ("LDFLAGS", [f"-L{home}", "-Xlinker", "-rpath", "-Xlinker", str(home)]),
            ):
                environment[name] = f"{environment.get(name, '')} {shlex.join(flags)}"
        # A cached wheel would point at the library of some other environment.
        pip = ["-m", "pip", "install", "--no-cache-dir", "--no-binary=cyipopt", "cyipopt>=1.7"]
        return subprocess.run([sys.executable, *pip], env=environment, check=False).returncode
