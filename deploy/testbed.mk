.PHONY: testbed testbed-image testbed-down testbed-test dashboards

COMPOSE ?= $(shell docker compose version > /dev/null 2>&1 && echo docker compose || echo docker-compose)
SECRETS ?= deploy/.env
PORT_PREFIX ?= 180
EDGED_IMAGE ?= edged:testbed
compose = $(COMPOSE) --file deploy/compose.yaml --env-file '$(SECRETS)'

ifeq ($(IMAGES),debian)
export BASE_IMAGE := edged-standin:python
export BUILD_IMAGE := edged-standin:build
export REDIS_IMAGE := edged-standin:servers
export HAPROXY_IMAGE := edged-standin:servers
export PROMETHEUS_IMAGE := edged-standin:servers
# These bring up what they depend on, which is all but Grafana. Debian has no package of it.
testbed_services := traffic prometheus
testbed-image: standins
else ifneq ($(filter-out official,$(IMAGES)),)
$(error IMAGES is official or debian, not $(IMAGES))
endif

testbed-image:
	docker build --force-rm --tag '$(EDGED_IMAGE)' \
		$(foreach name,BASE_IMAGE BUILD_IMAGE CFLAGS,$(if $($(name)),--build-arg '$(name)=$($(name))')) .

# The two checks name a bad variable, which would otherwise show only as a container that has ended.
testbed: $(SECRETS) testbed-image
	$(compose) run --rm --no-deps -T -e CHECK_ONLY=1 node1
	$(compose) run --rm --no-deps -T -e CHECK_ONLY=1 traffic
	$(compose) up --detach $(testbed_services)
	@echo 'HAProxy     http://127.0.0.1:$(PORT_PREFIX)80, and its statistics on port $(PORT_PREFIX)40'
	@echo 'Nodes       http://127.0.0.1:$(PORT_PREFIX)91 to $(PORT_PREFIX)93; the password is EDGED_ADMIN_TOKEN in $(SECRETS)'
	@echo 'Prometheus  http://127.0.0.1:$(PORT_PREFIX)90'
	@$(if $(testbed_services),,echo 'Grafana     http://127.0.0.1:$(PORT_PREFIX)30')

testbed-down: $(SECRETS)
	$(compose) down --volumes --remove-orphans

testbed-test: .venv/.test
	$(BIN)/pytest tests/testbed/scenarios.py $(ARGS)

dashboards: .venv/.test
	$(BIN)/python -m deploy.grafana.generator

.PHONY: standins
standins: | $(BIN)/pip
	deploy/testbed/standins.sh $(BIN)/python

$(SECRETS):
	@umask 077 && { \
		echo COMPOSE_PROJECT_NAME=edged-testbed; \
		for name in EDGED_ADMIN_TOKEN EDGED_MESH_KEY GRAFANA_PASSWORD; do \
			echo "$$name=$$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')"; \
		done; \
	} > '$@'
