"""Models written once as plain data, and solved by dqme, by its peers and by a reference.

`everyday.JOBS` and `held_out.JOBS` map names to jobs. Neither imports a peer:

    job = everyday.JOBS["cat"]
    call = job.with_dqme()
    error = timing.difference(call(), job.reference())
"""
