"""A hook of MkDocs that lets the search work in pages that are opened from a disk.

The theme searches in a web worker, whose script a browser will not load from a file. The theme's
cure comes from a CDN. Here the pages carry the worker's script as text, and start it from memory.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

SCRIPT = "assets/javascripts/offline_search.js"
STARTER = """\
if (location.protocol === "file:") {
  const script = new Blob([%s], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() { super(URL.createObjectURL(script)); }
  };
}
"""


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [SCRIPT]


def on_files(files: Files, config: MkDocsConfig) -> None:
    (worker,) = (
        path for folder in config.theme.dirs for path in Path(folder).rglob("search.*.min.js")
    )
    files.append(File.generated(config, SCRIPT, content=STARTER % json.dumps(worker.read_text())))
