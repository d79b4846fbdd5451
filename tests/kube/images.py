"""Container images, made of this machine's programs, since the cluster reaches no registry."""

import hashlib
import json
import platform
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from programs import run


def load(name: str, programs: list[str], command: list[str]) -> None:
    """Gives containerd an image with these programs in /bin, and their libraries."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with tarfile.open(folder / "layer.tar", "w", dereference=True) as layer:
            files = {}
            for program in programs:
                # busybox is each program that it is named after.
                path = shutil.which("busybox" if program in ("sh", "sleep") else program)
                assert path, program
                files[f"/bin/{program}"] = path
                linked = subprocess.run(["ldd", path], capture_output=True, text=True, check=False)
                files |= {library: library for library in re.findall(r"/\S+", linked.stdout)}
            for inside, outside in files.items():
                layer.add(outside, inside)
            temporary = tarfile.TarInfo("tmp")
            temporary.type = tarfile.DIRTYPE
            temporary.mode = 0o1777
            layer.addfile(temporary)
        digest = hashlib.sha256((folder / "layer.tar").read_bytes()).hexdigest()
        config = {
            "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()],
            "os": "linux",
            "config": {"Env": ["PATH=/bin"], "Cmd": command},
            "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}"]},
        }
        manifest = [{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]
        (folder / "config.json").write_text(json.dumps(config))
        (folder / "manifest.json").write_text(json.dumps(manifest))
        with tarfile.open(folder / "image.tar", "w") as image:
            for part in ("manifest.json", "config.json", "layer.tar"):
                image.add(folder / part, part)
        run("ctr", "--namespace", "k8s.io", "images", "import", f"{folder}/image.tar")
