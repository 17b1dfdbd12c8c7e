"""Looking at the private Slurm of `make test-slurm`."""

import subprocess
from pathlib import Path


def shell(script):
    done = subprocess.run(["bash", "-euc", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def state(job):
    return shell(f"squeue --noheader --states=all --format=%T --jobs={job}")


def jobs():
    """Those that are queued, running or ending."""
    return shell("squeue --noheader --array --format=%i").split()


def log(job):
    path = Path(f"slurm-{job}.out")
    return path.read_text() if path.exists() else ""


def listening(conf):
    """The addresses of all processes that have inherited this Slurm's configuration."""
    import psutil

    return [
        each.laddr.ip
        for process in psutil.process_iter(["environ", "net_connections"])
        if (process.info["environ"] or {}).get("SLURM_CONF") == conf
        for each in process.info["net_connections"] or ()
        if each.status == psutil.CONN_LISTEN
    ]
