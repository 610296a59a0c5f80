// The host build of every kernel, as a Python extension. setup.py compiles this file once per
// instruction set, with GPUKIT_MODULE and GPUKIT_VECTOR_BYTES set.
#include <Python.h>

#include <cstring>
#include <map>
#include <string>

#include "team.h"

namespace {

struct Entry {
    void (*run)(const void* args, i64 problems, i64 begin, i64 end, void* scratch);
    size_t args_size;
};
std::map<std::string, Entry> entries;

template <class Kernel, class Args, class Team>
void run(const void* packed, i64 problems, i64 begin, i64 end, void* scratch) {
    Args args;
    std::memcpy(&args, packed, sizeof args);
    const i64 stride = Team::cooperative ? 1 : Lanes<typename Team::T>::count;
    for (i64 problem = begin; problem < end; problem += stride) {
        Team team{problem, problems, {static_cast<typename Team::V*>(scratch)}};
        Kernel::run(args, team);
    }
}

template <template <class, int> class Kernel, template <class> class Args,
          template <class> class Team, class T, int... Sizes>
bool add(const std::string& prefix) {
    ((entries[prefix + std::to_string(Sizes) + ">"] =
          {run<Kernel<Team<T>, Sizes>, Args<T>, Team<T>>, sizeof(Args<T>)}), ...);
    return true;
}

}  // namespace

#define JOIN_TOKENS(a, b) a##b
#define JOIN(a, b) JOIN_TOKENS(a, b)
#define KERNEL(Kernel, Args, Team, ...)                                                         \
    static const bool JOIN(listed_, __LINE__) =                                                 \
        add<Kernel, Args, Team, float, __VA_ARGS__>(                                            \
            "entry<" #Kernel ", " #Args ", " #Team ", float, ") &&                              \
        add<Kernel, Args, Team, double, __VA_ARGS__>(                                           \
            "entry<" #Kernel ", " #Args ", " #Team ", double, ");
#include "catalog.h"

namespace {

PyObject* launch(PyObject*, PyObject* call) {
    const char *name, *args;
    Py_ssize_t args_size;
    i64 problems, begin, end;
    unsigned long long scratch;
    if (!PyArg_ParseTuple(call, "sy#LLLK", &name, &args, &args_size, &problems, &begin, &end, &scratch))
        return nullptr;
    const auto found = entries.find(name);
    if (found == entries.end() || found->second.args_size != size_t(args_size))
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
