//! The rules that the gateway, the SDK and the SDK's fake host share, so that they cannot disagree.
