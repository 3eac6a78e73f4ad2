//! The `#[filter]` attribute. Use it through `gatewright-sdk`, which documents it.

use proc_macro::TokenStream;
use quote::quote;
use syn::{Error, FnArg, ImplItem, ImplItemFn, ItemImpl, parse_quote};

/// Exports an `impl Filter` block as the crate's plugin.
#[proc_macro_attribute]
pub fn filter(arguments: TokenStream, item: TokenStream) -> TokenStream {
    match expand(arguments.into(), item.clone().into()) {
        Ok(expanded) => expanded.into(),
        // Keeping the block lets an editor go on completing code in it.
        Err(error) => TokenStream::from_iter([item, error.into_compile_error().into()]),
    }
}

fn expand(
    arguments: proc_macro2::TokenStream,
    item: proc_macro2::TokenStream,
) -> syn::Result<proc_macro2::TokenStream> {
    if !arguments.is_empty() {
        return Err(Error::new_spanned(arguments, "#[filter] takes no arguments"));
    }
    let mut block: ItemImpl = syn::parse2(item)?;
    check(&block)?;
    add_settings(&mut block);

    let has = |hook| method(&block, hook).is_some();
    let [request, response, complete] = ["on_request", "on_response", "on_complete"].map(has);
    let [attempt, message, timer, shutdown] =
        ["on_attempt", "on_message", "on_timer", "on_shutdown"].map(has);
    let filter = &block.self_ty;
    Ok(quote! {
        #block

        impl ::gatewright_sdk::__private::Hooks for #filter {
            const REQUEST: bool = #request;
            const RESPONSE: bool = #response;
            const COMPLETE: bool = #complete;
            const ATTEMPT: bool = #attempt;
            const MESSAGE: bool = #message;
            const TIMER: bool = #timer;
            const SHUTDOWN: bool = #shutdown;

            fn settings_schema() -> ::core::option::Option<::std::string::String> {
                use ::gatewright_sdk::__private::Describe as _;
                type Settings = <#filter as ::gatewright_sdk::Filter>::Settings;
                (&::gatewright_sdk::__private::SettingsOf::<Settings>(::core::marker::PhantomData)).schema()
            }
        }

        ::gatewright_sdk::__export!(#filter);
    })
}

/// Refuses whatever would leave a hook written but never called.
fn check(block: &ItemImpl) -> syn::Result<()> {
    if block.trait_.is_none() {
        let message = "#[filter] belongs on an `impl Filter for …` block";
        return Err(Error::new_spanned(&block.self_ty, message));
    }
    if !block.generics.params.is_empty() {
        let message = "a plugin exports one concrete type; remove the type parameters";
        return Err(Error::new_spanned(&block.generics, message));
    }
    if let Some(call) = block.items.iter().find(|item| matches!(item, ImplItem::Macro(_))) {
        let message = "#[filter] cannot see which hooks a macro defines; write them out here";
        return Err(Error::new_spanned(call, message));
    }
    if let Some(on_body) = method(block, "on_body")
        && method(block, "on_request").or(method(block, "on_response")).is_none()
    {
        let message = "`on_body` runs only when asked for; \
                       call `stream_body` from `on_request` or `on_response`";
        return Err(Error::new_spanned(&on_body.sig.ident, message));
    }
    Ok(())
}

/// Fills in `type Settings` and `configure` where the author left them out.
fn add_settings(block: &mut ItemImpl) {
    let is_declared =
        block.items.iter().any(|item| matches!(item, ImplItem::Type(it) if it.ident == "Settings"));
    if is_declared {
        return;
    }
    match method(block, "configure").map(|configure| configure.sig.inputs.first().cloned()) {
        Some(Some(FnArg::Typed(argument))) => {
            let settings = argument.ty;
            block.items.push(parse_quote!(type Settings = #settings;));
        }
        // The compiler explains a wrong signature better than we could.
        Some(_) => {}
        None => {
            block.items.push(parse_quote! { type Settings = Self; });
            block.items.push(parse_quote! {
                fn configure(settings: Self) -> ::gatewright_sdk::Result<Self> {
                    ::core::result::Result::Ok(settings)
                }
            });
        }
    }
}

fn method<'a>(block: &'a ItemImpl, name: &str) -> Option<&'a ImplItemFn> {
    block.items.iter().find_map(|item| match item {
        ImplItem::Fn(method) if method.sig.ident == name => Some(method),
        _ => None,
    })
}
