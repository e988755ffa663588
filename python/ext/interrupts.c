/* Shows the core a Ctrl-C that is pending, and leaves it for Python to handle. */
#include "extension.h"

static unsigned long main_thread;

static int is_pending(void)
{
    if (PyThread_get_thread_ident() != main_thread) return 0;
    PyGILState_STATE held = PyGILState_Ensure();
    int was_pressed = PyOS_InterruptOccurred();
    if (was_pressed) PyErr_SetInterrupt();
    PyGILState_Release(held);
    return was_pressed;
}

void bobyqa_py_watch_interrupts(int64_t thread)
{
    main_thread = (unsigned long)thread;
    bobyqa_private_watch_interrupts(is_pending);
}
