/* Two of ghmm's kernels from C. Each function takes square float64 arrays and fills `out`. */
#define PY_SSIZE_T_CLEAN
#include <graphheat.h>

#include <string.h>

static const graphheat_api *api;

static int get_matrix(PyObject *array, Py_buffer *view, int flags)
{
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0)
        return -1;
    if (view->ndim == 2 && view->shape[0] == view->shape[1] && strcmp(view->format, "d") == 0)
        return 0;
    PyBuffer_Release(view);
    PyErr_SetString(PyExc_ValueError, "expected a square array of float64");
    return -1;
}

/* Parse (matrix, number, out), and solve for a graph or diffuse on one. */
static PyObject *call(PyObject *arguments, int solve)
{
    PyObject *given, *wanted;
    Py_buffer in, out;
    double number, *work = NULL;
    size_t n_work = 0;

    if (!PyArg_ParseTuple(arguments, "OdO", &given, &number, &wanted))
        return NULL;
    if (get_matrix(given, &in, 0) < 0)
        return NULL;
    if (get_matrix(wanted, &out, PyBUF_WRITABLE) < 0) {
        PyBuffer_Release(&in);
        return NULL;
    }

    const ptrdiff_t n = in.shape[0];
    int status = out.shape[0] == n ? api->workspace_size(n, 1, &n_work) : GRAPHHEAT_BAD_SIZE;
    if (status == GRAPHHEAT_OK) {
        /* Each call has a workspace of its own, so threads may call at once. */
        work = PyMem_Malloc(n_work * sizeof(double));
        Py_BEGIN_ALLOW_THREADS
        status = solve ? api->graph_from_covariance(n, in.buf, number, 0.0, NULL, 1e-9, 10000,
                                                    out.buf, NULL, work, n_work)
                       : api->heat_kernel(n, in.buf, number, out.buf, work, n_work);
        Py_END_ALLOW_THREADS
    }
    PyMem_Free(work);
    PyBuffer_Release(&in);
    PyBuffer_Release(&out);
    if (status < 0)
        return PyErr_Format(PyExc_ValueError, "%s", api->status_message(status));
    Py_RETURN_NONE;
}

static PyObject *learn(PyObject *self, PyObject *arguments)
{
    (void)self;
    return call(arguments, 1);
}

static PyObject *diffuse(PyObject *self, PyObject *arguments)
{
    (void)self;
    return call(arguments, 0);
}

static PyMethodDef methods[] = {
    {"learn", learn, METH_VARARGS, "learn(covariance, tau, out): out holds a warm start."},
    {"diffuse", diffuse, METH_VARARGS, "diffuse(adjacency, time, out): out = exp(-time L)."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {
    PyModuleDef_HEAD_INIT, .m_name = "heatlink.graphs", .m_size = -1, .m_methods = methods,
};

PyMODINIT_FUNC PyInit_graphs(void)
{
    api = graphheat_import();
    return api == NULL ? NULL : PyModule_Create(&module);
}
