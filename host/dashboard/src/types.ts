// What the admin API answers, as far as the dashboard reads it, and what a view is.

import type { Traffic } from "./traffic.js";

export interface View {
  elements: Element[];
  /** Called when the view opens, and after each new reading. */
  refresh?: (reading: Reading) => void | Promise<void>;
}

export interface Reading {
  status: Status;
  traffic: Traffic;
}

export interface Status {
  version: string;
  ready: boolean;
  routes: number;
  warnings: string[];
  started_at: string;
  generation: number;
  loaded_at: string;
  last_reload: { at: string; error: string | null } | null;
  restart_needed: string[];
}

export interface Routes {
  at: string;
  routes: Route[];
  unmatched: Route;
}

export interface Route {
  id: string;
  source: "file" | "registry" | "none";
  service: string;
  upstreams: string[];
  requests: number;
  client_errors: number;
  errors: number;
  fallbacks: number;
  statuses: Record<string, number>;
  latency: { sum_seconds: number; fine_buckets: { seconds: number; count: number }[] };
  upstream_seconds: number;
  filters: Filter[];
}

export interface Filter {
  id: string;
  use: string;
  kind: "plugin" | "native";
  conditional: boolean;
  calls: number;
  cpu_seconds: number | null;
  refusals: number;
  failures: number;
}

export interface Plugin {
  name: string;
  current: Version;
  candidate: Candidate | null;
}

export interface Version {
  sha256: string;
  bundled: boolean;
  instances: number;
  memory_bytes: number;
  requests: number;
  failed_requests: number;
  cpu_seconds: number;
  refusals: number;
  failures: number;
  manifest: {
    version: string | null;
    description: string | null;
    settings: { properties?: unknown } | null;
  };
  failures_by_cause: Record<string, number>;
}

export interface Candidate extends Version {
  mode: "share" | "shadow";
  percent: number;
  withdrawn: boolean;
  shadow: Record<"same" | "different" | "failed" | "inconclusive" | "dropped", number> | null;
}

export interface Upstream {
  name: string;
  discovered: boolean;
  has_health_check: boolean;
  calls: number;
  in_flight: number;
  retries: number;
  endpoints: Endpoint[];
  breakers: { route: string | null; state: string }[];
}

export interface Endpoint {
  address: string;
  weight: number;
  state: string;
  in_flight: number;
  failures_in_a_row: number | null;
}

export interface Trail {
  id: string;
  at: string;
  method: string;
  path: string;
  route: string | null;
  status: number | null;
  grpc_status: number | null;
  outcome: string;
  response_ms: number;
  duration_ms: number;
  filters_ms: number;
  upstream_ms: number | null;
  client_ip: string;
  consumer: string | null;
  subject: string | null;
  trace_id: string | null;
  refused_by: string | null;
  reason: string | null;
  fallback: boolean;
  steps: TrailStep[];
}

export interface TrailStep {
  name: string;
  hook: string | null;
  address: string | null;
  verdict: string;
  reason: string | null;
  start_ms: number;
  duration_ms: number;
  changed: string[];
}

export interface Outbox {
  entries: OutboxEntry[];
  next: number | null;
  totals: { upstream: string; pending: number; dead: number; bytes: number }[];
}

export interface OutboxEntry {
  id: string;
  state: "pending" | "dead";
  route: string;
  upstream: string;
  method: string;
  path: string;
  created: string;
  tries: number;
  next_try: string | null;
  cause: string | null;
}

export interface Failure {
  at: string;
  plugin: string;
  candidate: boolean;
  route: string | null;
  hook: string;
  cause: string;
  message: string;
  request_id: string;
  trace_id: string | null;
}

export interface Key {
  name: string;
  status: string;
  revoked: boolean;
  services: string[] | null;
  rate: string | null;
  plan: string | null;
  expires: string | null;
}

export interface ConsumerUsage {
  consumer: string;
  requests: number;
  refused: number;
}

export interface Explanation {
  route: string | null;
  passed_over: { route: string; reason: string }[];
  captures: Record<string, string>;
  filters: { id: string; use: string; prospect: string; reason: string | null }[];
  cors_headers: Record<string, string> | null;
  outcome: {
    kind: string;
    upstreams?: { name: string; weight: number }[];
    path?: string | null;
    status?: number;
    location?: string | null;
    reason?: string;
  };
}
