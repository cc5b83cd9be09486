"""Compile the optional C++ kernels into the wheel. If that fails, the wheel is pure Python."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Importing the package would need all of its dependencies.
        builder = runpy.run_path(str(Path(self.root, "vampjax", "native", "build.py")))
        try:
            library = builder["build"]()
        except builder["BuildError"] as error:
            self.app.display_warning(f"vampjax goes without its C++ kernels: {error}")
            return
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
        build_data["artifacts"].append(library.relative_to(self.root).as_posix())
