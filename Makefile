PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-gpu paper lint docs

demo: .venv/.installed
	$(BIN)/protomask demo

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

# Chromium, installs, several processes, every detector's ONNX graph, the hub's models, and ../shared.
test-slow: .venv/.installed-dev
	$(BIN)/pytest -m slow -rs

# Each job on CUDA, against the CPU's result. It fails where there is no GPU.
test-gpu: .venv/.installed-dev
	$(BIN)/pytest -m gpu -x

# The paper's CIFAR table. `make paper ARGS=--help` shows the options.
paper: .venv/.installed
	$(BIN)/pip install -q -e '.[jpeg9]'
	$(BIN)/python benchmarks/paper.py $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e '.[fast]'
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e '.[dev]'
	touch .venv/.installed $@
