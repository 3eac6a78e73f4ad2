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
  latency_bounds_seconds: number[];
  routes: Route[];
  unmatched: Route;
}

export interface Route {
  id: string;
  source: "file" | "registry" | "none";
  upstreams: string[];
  requests: number;
  client_errors: number;
  errors: number;
  statuses: Record<string, number>;
  latency: { sum_seconds: number; buckets: number[] };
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
  calls: number;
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
  shadow: { same: number; different: number; inconclusive: number; dropped: number } | null;
}

export interface Upstream {
  name: string;
  discovered: boolean;
  calls: number;
  in_flight: number;
  retries: number;
  endpoints: { address: string; weight: number; state: string; in_flight: number }[];
  breakers: { route: string | null; state: string }[];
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
  expires: string | null;
}

export interface Explanation {
  route: string | null;
  passed_over: { route: string; reason: string }[];
  passed_over_count: number;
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
