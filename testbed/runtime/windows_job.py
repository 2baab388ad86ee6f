"""Windows' job object, by which a process and all that it starts end together.

Python has no binding for it. The constants and the structure are those of winnt.h.
"""

import ctypes
import sys
import weakref

_PROCESS_TERMINATE, _PROCESS_SET_QUOTA = 0x1, 0x100
_EXTENDED_LIMIT_INFORMATION = 9
_LIMIT_KILL_ON_JOB_CLOSE = 0x2000


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION on 64 bits. All but the flags stay 0."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("sizes_and_counts", ctypes.c_uint64 * 15),
    )


if sys.platform == "win32":
    from ctypes.wintypes import HANDLE

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = HANDLE

    class Job:
        """Holds that process. Windows kills all in the job when we end, however that happens."""

        def __init__(self, pid: int) -> None:
            self._handle = HANDLE(_checked(_kernel.CreateJobObjectW(None, None)))
            weakref.finalize(self, _kernel.CloseHandle, self._handle)
            limits = _Limits(flags=_LIMIT_KILL_ON_JOB_CLOSE)
            setting = _EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits)
            _checked(_kernel.SetInformationJobObject(self._handle, *setting))
            rights = _PROCESS_TERMINATE | _PROCESS_SET_QUOTA
            process = HANDLE(_checked(_kernel.OpenProcess(rights, False, pid)))
            try:
                _checked(_kernel.AssignProcessToJobObject(self._handle, process))
            finally:
                _kernel.CloseHandle(process)

        def kill(self) -> None:
            """Each of its processes that still runs exits with status 1."""
            _checked(_kernel.TerminateJobObject(self._handle, 1))

    def _checked(result: int | None) -> int:
        if not result:
            raise ctypes.WinError(ctypes.get_last_error())
        return result
