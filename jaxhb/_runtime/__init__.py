"""The process that the numerics run in: memory, threads, batches, progress bars and caches.

The numerics know nothing of thread pools, progress bars or files, so public calls take those from
here. A *job* is a generator that yields a call whenever it needs a numerical step, as in
`_numerics/jobs.py`. A *task* takes a list of jobs through their steps, and gathers their calls of
equal shape into batches. *Workers* run tasks in the background.

Start at `batches.py` and `workers.py`.

Running jobs:
    batches.py   `run_jobs`, and the `Budget` that says where a batch runs and how long it is.
    workers.py   The workers: threads of this process, or a Dask cluster.
    shipping.py  Sends a model to Dask workers that cannot import the user's modules.
    threads.py   A thread pool whose work runs in double precision, on its submitter's device.

The machine and the user:
    machine.py   The memory that this process may use.
    progress.py  The progress bar.

Files:
    atomic.py    Writes a file so that a failure leaves the earlier one whole.
    archive.py   Work in progress on disk, as a NumPy archive with no pickle in it.
    cache.py     `enable_cache`, for compiled programs that outlive the process.
"""
