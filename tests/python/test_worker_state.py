"""Workers compute the function that the caller has, or the call names what could not be sent."""

import json

import pytest
from module_states import CHANGED, HELPER, LIBRARY, REFUSED, UNCHANGED
from programs import python

CASES = {name: (source, "") for name, source in UNCHANGED.items()} | CHANGED | REFUSED

#: One process serves all the cases, so each must also undo in the worker what the one before has changed.
SCRIPT = """
import concurrent.futures, contextvars, importlib, json, multiprocessing, sys
import bobyqa

def attempt(number, change, workers):
    shared = [importlib.import_module(name) for name in ("helper", "lib")]
    for module in shared:
        importlib.reload(module)
    globals().update(m=importlib.import_module(f"case{number}"), aim=lambda: m.aim())
    exec(change, globals())
    try:
        remote = bobyqa.minimize(lambda x: aim(), [0], workers=workers, maxfev=2, catch=Exception, history=True)
    except bobyqa.InputError as error:
        return str(error), aim()
    return [*remote.history.reasons.values()] or remote.history.fun.tolist(), aim()

with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
    changes = enumerate(json.load(open("changes.json")))
    print(json.dumps([contextvars.Context().run(attempt, *each, processes) for each in changes]))
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def metadata(name, files):
    return {f"{name}-1.dist-info/{file}": text for file, text in {"METADATA": f"Name: {name}\n", **files}.items()}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    files = {f"case{number}.py": source for number, (source, *_) in enumerate(CASES.values())}
    files |= {"helper.py": HELPER, "package/inner.py": "AIM = 1", "lib.py": LIBRARY}
    files |= metadata("lib", {"RECORD": "lib.py,,\n"})
    files["changes.json"] = json.dumps([change for _, change, *_ in CASES.values()])
    printed = python(SCRIPT, cwd=write(tmp_path_factory.mktemp("states"), files))
    return dict(zip(CASES, json.loads(printed), strict=True))


@pytest.mark.parametrize("name", [*UNCHANGED, *CHANGED])
def test_a_worker_has_the_callers_state(outcomes, name):
    assert outcomes[name] == [[3, 3], 3]


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_sent_is_named_even_with_catch(outcomes, name):
    assert f"{REFUSED[name][2]} cannot be sent" in outcomes[name][0]


BORROWED = """
import concurrent.futures, logging, multiprocessing, warnings
import bobyqa

probe = "__import__('warnings').filters[0][0], __import__('logging').root.level"
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
    processes.submit(exec, "import bobyqa._run.workers.remote").result()  # imports add filters
    before = processes.submit(eval, probe).result()
    warnings.simplefilter("error")
    logging.root.setLevel(7)
    result = bobyqa.minimize(lambda x: float(eval(probe) == ("error", 7)), [0], workers=processes, maxfev=2)
    print(result.fun, before == processes.submit(eval, probe).result() != ("error", 7))
"""


def test_an_executor_has_the_callers_settings_only_while_it_evaluates(tmp_path):
    assert python(BORROWED, cwd=tmp_path).split() == ["1.0", "True"]


MODEL = "class Config:\n    _aim = 1\ndef f(x): return (x[0] - Config._aim) ** 2"
CALL = "import bobyqa, {0}; {0}.Config._aim = 3; print(bobyqa.minimize({0}.f, [0], workers=2).x.round(4))"


@pytest.mark.parametrize("layout", ["a folder named like a library's", "editable", "egg", "local", "standard name"])
def test_the_users_modules_are_known_by_their_metadata(tmp_path, layout):
    name = "sched" if layout == "standard name" else "model"
    source = json.dumps({"url": tmp_path.as_uri(), "dir_info": {"editable": layout == "editable"}})
    beside = {
        "editable": metadata(name, {"RECORD": "__editable__.model-1.pth,,\n", "direct_url.json": source}),
        "egg": {"model.egg-info/SOURCES.txt": "model.py\n", "model.egg-info/top_level.txt": "model\n"},
        "local": metadata(name, {"RECORD": "model.py,,\n", "direct_url.json": source}),
    }.get(layout, metadata("other", {"RECORD": "other.py,,\n"}))
    folder = write(tmp_path / "site-packages", {f"{name}.py": MODEL, **beside})
    assert python(CALL.format(name), cwd=folder).strip() == "[3.]"


def test_a_library_keeps_its_private_state_in_a_folder_of_any_name(tmp_path):
    library = "import threading\n_lock = None\ndef f(x):\n    global _lock\n    _lock = _lock or threading.Lock()\n"
    write(tmp_path, {"vendor/tool/__init__.py": f"{library}    return (x[0] - 3) ** 2"})
    write(tmp_path / "vendor", metadata("tool", {"RECORD": "tool/__init__.py,,\n"}))
    call = "import sys; sys.path.append('vendor'); import bobyqa, tool; tool.f([0]); "
    assert python(call + "print(bobyqa.minimize(tool.f, [0], workers=2).x.round(4))", cwd=tmp_path).strip() == "[3.]"


def test_a_module_that_calls_as_it_is_imported_is_refused(tmp_path):
    write(tmp_path, {"model.py": f"{MODEL}\nimport bobyqa\nbobyqa.minimize(f, [0], workers=2)"})
    program = "try: import model\nexcept ValueError as error: print(error)"
    assert "import model, which makes this call" in python(program, cwd=tmp_path)


NESTED = """
import multiprocessing
import bobyqa, distributed, model

def solve(aim):
    model.Config._aim = aim
    return bobyqa.minimize(model.f, [0], workers=2).x.round(4)[0], multiprocessing.current_process().daemon

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(*pool.apply(solve, [3]))
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**options) as client:
        print(*client.submit(solve, 4).result())
        model.Config._aim = 5
        print(bobyqa.minimize(model.f, [0], workers=client).x.round(4)[0])
    with distributed.Client(processes=False, protocol="tcp://", **options) as client:
        print(bobyqa.minimize(model.f, [0], workers=client).x.round(4)[0])
"""


def test_workers_within_a_daemonic_process_and_on_dask(tmp_path):
    write(tmp_path, {"model.py": MODEL, "main.py": NESTED})
    assert python("import runpy; runpy.run_path('main.py', run_name='__main__')", cwd=tmp_path).split() == [
        *["3.0", "True", "4.0", "True"],
        *["5.0", "5.0"],
    ]
