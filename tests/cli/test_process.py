"""What a command does to the process that it runs in, and to the cache that it shares with later ones."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys
from stoichjax.cli import main

@main.app.command()
def program():
    import jax
    from stoichjax.runtime import keep_compiled_programs

    keep_compiled_programs()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(jax.jit(lambda x: 2 * x)(21), [name for name in ("dask", "distributed") if sys.modules.get(name, 1) is None])

main.main()
"""


@pytest.mark.slow
def test_a_truncated_entry_of_the_cache_is_made_again_and_dask_is_not_hidden(tmp_path):
    def run():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM, "program"], env=environment, capture_output=True, text=True
        )
        assert (done.stdout.strip(), done.stderr) == ("42 []", "")

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    run()
    assert entry.stat().st_size > 0.9 * size
