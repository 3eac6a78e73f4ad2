// Used when package.json has dependencies. The gateway provides these modules.
export default { external: /^gatewright:/ };
