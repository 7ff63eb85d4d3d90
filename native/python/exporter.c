/* A base class that exports the buffer of `self._get_target(flags)` as that object's own.
 *
 * `__buffer__` cannot replace it. CPython then sets a view's `obj` to a wrapper, which drops its
 * references when the view is released. `numpy.ndarray(shape, dtype, memoryview(mapping))` keeps
 * only that `obj`, so the array would point to unmapped memory. */
#include <Python.h>

static int get_buffer(PyObject *self, Py_buffer *view, int flags)
{
    PyObject *target = PyObject_CallMethod(self, "_get_target", "i", flags);
    int result = target ? PyObject_GetBuffer(target, view, flags) : -1;
    Py_XDECREF(target);
    return result;
}

/* Never called. Without this slot, numpy.frombuffer would release the buffer at once. */
static void release_buffer(PyObject *Py_UNUSED(self), Py_buffer *Py_UNUSED(view))
{
}

static PyType_Slot slots[] = {
    {Py_bf_getbuffer, get_buffer}, {Py_bf_releasebuffer, release_buffer}, {0}};

static PyType_Spec exporter = {
    .name = "pmfs.engine._exporter.Exporter",
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .slots = slots,
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pmfs.engine._exporter"};

PyMODINIT_FUNC PyInit__exporter(void)
{
    PyObject *module = PyModule_Create(&definition);
    PyObject *type = module ? PyType_FromSpec(&exporter) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Exporter", type) < 0)
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
