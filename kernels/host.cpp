// The Python extension that runs kernels on the host. setup.py compiles this file and catalog/
// once per instruction set, with GPUKIT_MODULE and GPUKIT_VECTOR_BYTES set.
#include <Python.h>

#include <map>
#include <string>

#include "catalog.h"

// A function, so that the map exists before any other file's initialisers add to it.
static std::map<std::string, Entry>& entries() {
    static std::map<std::string, Entry> all;
    return all;
}

void add_entry(const char* prefix, int size, Entry entry) {
    entries()[prefix + std::to_string(size) + ">"] = entry;
}

namespace {

PyObject* launch(PyObject*, PyObject* call) {
    const char *name, *args;
    Py_ssize_t args_size;
    i64 problems, begin, end;
    unsigned long long scratch;
    if (!PyArg_ParseTuple(call, "sy#LLLK", &name, &args, &args_size, &problems, &begin, &end, &scratch))
        return nullptr;
    const auto found = entries().find(name);
    if (found == entries().end() || found->second.args_size != args_size)
        return PyErr_Format(PyExc_RuntimeError, "the native build has no matching %s; reinstall gpukit", name);
    Py_BEGIN_ALLOW_THREADS
    found->second.run(args, problems, begin, end, reinterpret_cast<void*>(scratch));
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

PyObject* vector_bytes(PyObject*, PyObject*) { return PyLong_FromLong(GPUKIT_VECTOR_BYTES); }

// The builds this processor can run, widest first. Call it on the baseline build.
PyObject* supported_builds(PyObject*, PyObject*) {
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return Py_BuildValue("sss", "avx512", "avx2", "baseline");
    if (avx2) return Py_BuildValue("ss", "avx2", "baseline");
#endif
    return Py_BuildValue("(s)", "baseline");
}

PyMethodDef methods[] = {
    {"launch", launch, METH_VARARGS, "launch(name, args, problems, begin, end, scratch_address)"},
    {"vector_bytes", vector_bytes, METH_NOARGS, nullptr},
    {"supported_builds", supported_builds, METH_NOARGS, nullptr},
    {},
};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "gpukit native kernels", nullptr, 0, methods};

}  // namespace

PyMODINIT_FUNC JOIN(PyInit_, GPUKIT_MODULE)() { return PyModule_Create(&definition); }
