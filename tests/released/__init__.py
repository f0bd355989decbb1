"""What each release offered and gave, which every later release must too.

`python -m tests.released NAME` records the installed ladjax as the release NAME:

    released/NAME/interface.json           public names, arguments and flags
    released/NAME/version.json             its number, and a digest of its source
    released/NAME/results.npz              what each call in calls.py gave
    saved/version_N/half_finished/NAME/    checkpoints of the interrupted calls
    saved/version_N/                       a saved result of each kind, where there is none

Never rewrite those files, or change a recorded call. To pin more, add a call.
"""
