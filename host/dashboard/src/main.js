import { isSignedIn } from "./api.js";
import { openShell } from "./shell.js";
import { applyTheme } from "./theme.js";
import { askForToken } from "./views/sign-in.js";

applyTheme();
if (isSignedIn()) openShell();
else askForToken(openShell);
