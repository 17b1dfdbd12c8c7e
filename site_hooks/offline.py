"""Search in a site that is opened as files.

There a browser neither fetches the index nor starts a worker from a file, but it does run scripts. So both
are written again as scripts. The theme's own ``offline`` plugin would fetch a shim from a CDN instead.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority

_SCRIPT = "search/worker_from_file.js"
# The theme starts no worker but that of its search.
_WORKER = """if (location.protocol === "file:") {
  const source = new Blob([%s], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(source));
    }
  };
}
"""


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [_SCRIPT]  # the theme loads these before its own script


@event_priority(-100)  # after the index is written
def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    (site / _SCRIPT).write_text(_WORKER % json.dumps(worker.read_text("utf-8")), "utf-8")
